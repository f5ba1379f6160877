"""Options, and the errors for wrong ones."""

import dataclasses
import tomllib

import gymnasium as gym
import numpy as np
import pytest

import pages
from dmimo_cli.main import dmimo as command
from dmimo_gym import Scenario
from dmimo_gym.core import kinds
from dmimo_gym.core.options import option, options_of, table_rows, template
from helpers import MULTI, ROOT, SINGLE, multi, random_layout, roll, single


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"load_kbps": -5}, "load_kbps=-5 .* number from"),
        ({"load_kbps": float("nan")}, "load_kbps=nan"),
        ({"load_kbps": "800"}, "load_kbps='800'"),
        ({"load_kbps": True}, "load_kbps=True"),
        ({"violation_prob": 1.0}, "violation_prob=1.0 .* between 0 and 1"),
        ({"violation_prob": 0}, "violation_prob=0 "),
        ({"delay_ms": 5}, "delay_ms=5.0 .* at least one frame"),
        ({"station_antennas": [2, 2]}, r"station_antennas=\[2, 2\] .* list of 5"),
        ({"station_antennas": 2.5}, "station_antennas=2.5 .* whole number"),
        ({"station_antennas": 10**9}, "from 1 to 256"),
        ({"users": [(25.5, -22.49)]}, r"users\[0\]=.* on top of stations\[2\]"),
        ({"users": [(0, 0), (1, 1)]}, "users=.* one user, not 2; use DMIMO-MultiUser-v0"),
        ({"users": (0, 0)}, "users=.* list of"),
        ({"stations": []}, r"stations=\[\]"),
        ({"stations": [(0, float("inf"))]}, r"stations\[0\]\[1\]=inf"),
        ({"stations": np.broadcast_to(0.0, (10**9, 2))}, "the limit is 512"),
        ({"kappa": -1}, "kappa=-1"),
        ({"p_ref": None}, "p_ref=None"),
        ({"ranking": "best"}, "ranking='best' .* 'incremental'"),
        ({"observation": "raw"}, "observation='raw' .* 'channel'"),
        ({"scenario": 3}, "scenario=3"),
        ({"load_kpbs": 1}, "Did you mean 'load_kbps'"),
        ({"doppler_hz": -1}, "doppler_hz=-1"),
        ({"packet_bytes": 0}, "packet_bytes=0"),
        ({"packet_bytes": 100, "delay_ms": 1e6}, "at most 1000 frames"),
        ({"noise_power": 2}, "noise_power=2.0 .* gain_db or channels"),
        ({"gain_db": [[0, 1], [2]]}, "gain_db=.* matrix"),
        ({"gain_db": [[0, 0]], "stations": [(1, 1)]}, r"expected the shape \(1, 1\).* found \(1, 2\)"),
        ({"gain_db": [[-110, -120]]}, "noise_power"),
        ({"gain_db": [[0, 0]], "speed_kmh": 3}, "speed_kmh=.* path loss"),
    ],
)
@pytest.mark.parametrize("make", [gym.make, gym.make_vec])
def test_a_wrong_option_is_named_with_its_value_and_what_is_allowed(make, options, message):
    with pytest.raises(ValueError, match=message):
        make(SINGLE, **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"num_envs": 0}, "num_envs=0"),
        ({"num_envs": 10**11}, "needs about .* GiB"),
        ({"num_threads": 0}, "num_threads=0"),
    ],
)
def test_a_wrong_size_of_vector_environment_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        gym.make_vec(MULTI, **options)


def test_options_override_a_scenario_which_stays_frozen():
    scenario = Scenario(load_kbps=700, kappa=1)
    changed = single(scenario=scenario, kappa=2).unwrapped.scenario
    assert changed.load_kbps == (700,)
    assert changed.kappa == 2
    assert scenario.kappa == 1
    with pytest.raises(dataclasses.FrozenInstanceError):
        scenario.kappa = 3


def test_the_presets_first_entry_fills_in_for_another_number_of_sites():
    scenario = multi(**random_layout(0, 2, 4), load_kbps=[1, 2, 3, 4]).unwrapped.scenario
    assert scenario.delay_ms == (50,) * 4
    assert scenario.station_antennas == (6, 6)
    assert scenario.load_kbps == (1, 2, 3, 4)
    assert multi(**random_layout(0, 2, 3)).unwrapped.scenario.delay_ms == (50, 50, 40)


@pytest.mark.parametrize(
    ("env_id", "stations", "users", "antennas"),
    [(SINGLE, 256, 1, 64), (MULTI, 64, 16, 4), (MULTI, 70, 64, 1)],
)
def test_large_networks_step(env_id, stations, users, antennas):
    env = gym.make(
        env_id,
        **random_layout(1, stations, users),
        station_antennas=antennas,
        user_antennas=1,
        ranking="gain",
    )
    observations, _, infos = roll(env, 2, action=env.action_space.high)
    assert observations[-1] in env.observation_space
    assert infos["rate_kbps"].min() > 0


def test_every_option_is_a_flag():
    assert {flag.name for flag in command.commands["compare"].params} >= {
        field.name for field in dataclasses.fields(Scenario)
    } | {
        "scenario",
        "observation",
    }


@pytest.mark.parametrize("file", pages.PAGES)
def test_a_page_that_is_written_from_the_code_is_current(file):
    assert (ROOT / "docs" / file).read_text(encoding="utf-8") == pages.PAGES[file](), "Run `make pages`."


def test_one_declaration_gives_the_check_the_flag_the_template_and_the_row():
    @dataclasses.dataclass(frozen=True, kw_only=True)
    class Tilted(Scenario):
        tilt_deg: tuple = option(3, kinds.number(0, 90), "The tilt.", unit="deg", each="station")

    declared, scenario = options_of(Tilted), Tilted().replace(stations=[(0, 0), (9, 9)])
    assert scenario.tilt_deg == (3, 3)
    assert declared["tilt_deg"].parse("1,2") == [1, 2]
    assert tomllib.loads(template("", declared, scenario))["tilt_deg"] == 3
    assert table_rows(declared, scenario)[-1] == ["`tilt_deg`†", "3", "0 to 90", "The tilt."]
    with pytest.raises(ValueError, match=r"tilt_deg=91 .* from 0 to 90"):
        scenario.replace(tilt_deg=91)
