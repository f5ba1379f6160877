"""How an option is declared and checked. Nothing here knows a scenario."""

from dmimo_gym.checks import closest, invalid, known_options, number, whole_number
from dmimo_gym.options import kinds
from dmimo_gym.options.declaration import Option, option, options_of
from dmimo_gym.options.documents import table_rows, template
from dmimo_gym.options.own_stage import OwnStage
from dmimo_gym.options.replayed.shared import Replayed
from dmimo_gym.options.scenario_file import read_keys
from dmimo_gym.parsing import parse_number, split_hints
from dmimo_gym.readers.formats.source import DoubtfulInputWarning, collect_notes, current_notes

__all__ = [
    "DoubtfulInputWarning",
    "Option",
    "OwnStage",
    "Replayed",
    "closest",
    "collect_notes",
    "current_notes",
    "invalid",
    "kinds",
    "known_options",
    "number",
    "option",
    "options_of",
    "parse_number",
    "read_keys",
    "split_hints",
    "table_rows",
    "template",
    "whole_number",
]
