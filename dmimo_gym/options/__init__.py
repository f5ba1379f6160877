"""How an option is declared and checked, and the readers of users' files. Nothing here knows a scenario."""

from dmimo_gym.options.checks import closest, invalid, known_options, number, whole_number
from dmimo_gym.options.declaration import Option, options_of
from dmimo_gym.options.documents import table_rows, template
from dmimo_gym.options.parsing import parse_number, split_hints

__all__ = [
    "Option",
    "closest",
    "invalid",
    "known_options",
    "number",
    "options_of",
    "parse_number",
    "split_hints",
    "table_rows",
    "template",
    "whole_number",
]
