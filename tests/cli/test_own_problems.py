"""Metrics, full buffers and own actions in the studies, the tables and the commands."""

import csv
import io
import json
import runpy
from pathlib import Path

import gymnasium as gym
import pytest

import dmimo_cli
from dmimo_baselines import EqualPower
from helpers import CELL_FREE

EXAMPLES = Path(__file__).parents[2] / "docs" / "examples"
SMALL = {"stations": 4, "users": 3, "area_m": 300}
FULL = SMALL | {"traffic": "full-buffer", "control": "link_power"}
QUICK = {"frames": 4000, "workers": 1}
FLAGS = "--stations 4 --users 3 --area-m 300 --workers 1"
ODD = "=a|b_c $1 *x* <i> 5%"
MINE = """
import os

def weakest(net):
    return net.delivered_kbps.min(axis=1) * float(os.environ.get("FACTOR", 1))

def learn(make_envs, frames, seed):
    envs = make_envs(8)
    envs.reset(seed=seed)
    for _ in range(frames // 8):
        envs.step(envs.action_space.high)
    return lambda observations: envs.single_action_space.high[None].repeat(len(observations), axis=0)
"""


def saving(net):
    return -net.power_w


def equal_power(make_envs, frames, seed):
    envs = make_envs(8)
    rule, (observations, _) = EqualPower(envs), envs.reset(seed=seed)
    for _ in range(frames // 8):
        observations = envs.step(rule.predict(observations)[0])[0]
    return rule


def test_with_full_buffers_the_power_rules_are_compared_by_throughput(tmp_path):
    rows = dmimo_cli.compare("cell-free", **FULL, **QUICK, plot=tmp_path / "plot.png")
    assert [row["policy"] for row in rows] == ["EqualPower", "FractionalPower", "MaxMinFairness", "MaxSumRate"]
    assert {(row["verdict"], row["best_rule"]) for row in rows} == {("no target", "MaxSumRate")}
    assert rows[0]["difference"] == pytest.approx(sum(rows[0]["throughput_kbps"]) - sum(rows[3]["throughput_kbps"]))
    assert rows[0]["difference_ci"][1] < 0
    assert "Violation" not in dmimo_cli.table(rows)
    assert dmimo_cli.compare("cell-free", metric="fairness", **FULL, **QUICK)[0]["best_rule"] == "MaxMinFairness"


def test_without_a_power_action_the_power_rules_get_one():
    rows = dmimo_cli.compare("cell-free", **SMALL, traffic="full-buffer", **QUICK)
    assert [row["policy"] for row in rows] == ["NearestStation", "EqualPower", "FractionalPower", "MaxMinFairness"]
    (always_on,) = dmimo_cli.compare("cell-free", policies=["AlwaysOn"], **SMALL, traffic="full-buffer", **QUICK)
    assert rows[2]["throughput_kbps"] == pytest.approx(always_on["throughput_kbps"], rel=1e-5)


def test_a_metric_picks_the_best_rule_and_its_name_stays_text():
    options = SMALL | {"metrics": {ODD: saving}, "violation_prob": 0.2, "own_action": 1}
    rows = dmimo_cli.compare("cell-free", policies=["AlwaysOn", "NearestStation"], metric=ODD, **options, **QUICK)
    assert rows[0]["best_rule"] == "NearestStation"
    assert rows[0]["difference"] == pytest.approx(rows[1]["power_w"] - rows[0]["power_w"])
    markdown, latex, plain = (dmimo_cli.table(rows, form) for form in ("markdown", "latex", "csv"))
    assert "AlwaysOn (zeros for own\\_action)" in markdown
    assert r"| =a\|b\_c \$1 \*x\* &lt;i&gt; 5% |" in markdown
    assert r"b\_c \$1" in latex
    assert r"5\% &" in latex
    assert not [cell for row in csv.reader(io.StringIO(plain)) for cell in row if cell.startswith("=")]
    assert float(next(csv.DictReader(io.StringIO(plain)))[f"'{ODD}"]) == pytest.approx(-rows[0]["power_w"])
    dmimo_cli.plot(rows).savefig(io.BytesIO())


@pytest.mark.parametrize(("env", "metric"), [("cell-free", "mine"), ("single-user", "fairness")])
def test_an_unknown_metric_is_refused_with_the_known_ones(env, metric, tmp_path):
    for study in (
        lambda: dmimo_cli.compare(env, metric=metric),
        lambda: dmimo_cli.sweep(env, metric=metric, out=tmp_path),
        lambda: dmimo_cli.benchmark(equal_power, [env], metric=metric),
    ):
        with pytest.raises(ValueError, match=f"metric='{metric}'.*throughput_kbps"):
            study()


def test_a_sweep_has_the_metric_and_sees_what_it_reads(dmimo, monkeypatch):
    Path("mine.py").write_text(MINE)
    line = f"sweep cell-free {FLAGS} --traffic full-buffer --metrics low=mine.py:weakest --metric low --frames 2000"
    line += " --vary transmit_mw=10,200 --policy AlwaysOn --seeds 2 --out study"

    def lows():
        assert dmimo(line).status == 0
        return [float(row["low"]) for row in csv.DictReader(Path("study/results.csv").read_text().splitlines())]

    first = lows()
    assert first[0] < first[2]
    assert "| low |" in Path("study/table.md").read_text()
    monkeypatch.setenv("FACTOR", "2")
    assert lows() == pytest.approx([2 * each for each in first])


@pytest.mark.parametrize("metric", [None, "bits_per_joule", "fairness", "saving"])
def test_a_benchmark_scores_the_metric_against_the_rule_that_is_best_in_it(metric, tmp_path):
    env = gym.make(CELL_FREE, **FULL, metrics={"saving": saving})
    settings = {"frames": 800, "evaluation_frames": 2000, "seeds": 1, "workers": 1, "out": tmp_path}
    row, _ = dmimo_cli.benchmark(equal_power, [env], metric=metric, **settings)
    (task,), metric = json.loads((tmp_path / "results.json").read_text())["tasks"], metric or "throughput_kbps"
    own, best = row["metrics"][metric], max(task["rules"].values())
    assert (row["metric"], row["best_rule_metric"], row["official"]) == (metric, best, False)
    assert own == pytest.approx(task["rules"]["EqualPower"])
    assert row["score"] == pytest.approx(own / best if best > 0 else 2 - own / best)
    if metric != "fairness":
        assert row["runs"][0]["curve"][-1]["metric"] == pytest.approx(own, rel=0.3)
    assert dmimo_cli.benchmark(tmp_path)[0]["score"] == row["score"]


def test_the_commands_take_a_problem_in_flags(dmimo):
    Path("mine.py").write_text(MINE)
    flags = f"{FLAGS} --traffic full-buffer --control link_power --metrics low=mine.py:weakest --reward mine.py:weakest"
    short = "--seeds 1 --frames 800 --evaluation-frames 2000"
    status, out, _ = dmimo(f"benchmark mine.py:learn --tasks cell-free {flags} --metric low {short}")
    assert status == 0
    assert "its low over that of Max" in " ".join(out.split())
    status, out, _ = dmimo(f"train cell-free {flags} --steps 512 --n-envs 16 --frames 2000 --out run")
    assert status == 0
    assert all(words in out for words in ("PPO", "MaxMinFairness", "low", "there is no target to meet"))
    assert "--reward mine.py:weakest" in dmimo("compare --agent run").err


@pytest.mark.slow
def test_workers_get_the_metrics_and_the_memory():
    def count(net):
        calls = net.memory()
        calls += 1
        return calls - net.frame

    rows = dmimo_cli.compare("cell-free", **FULL, metrics={"one": count}, frames=2000, workers=2)
    assert [row["metrics"] for row in rows] == [{"one": 1.0}] * 4


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "frames", "baseline"),
    [("link_powers", 50_000, "EqualPower"), ("antennas", 200_000, "AlwaysOn (zeros for own_action)")],
)
def test_an_example_is_short_and_its_learner_beats_the_plain_baseline(name, frames, baseline, tmp_path):
    assert len((EXAMPLES / f"{name}.py").read_text().splitlines()) <= 100
    main = runpy.run_path(str(EXAMPLES / f"{name}.py"))["main"]
    row, _ = main(frames, seeds=1, out=tmp_path, evaluation_frames=50_000, workers=1)
    (task,) = json.loads((tmp_path / "results.json").read_text())["tasks"]
    assert row["score"] > 0
    assert row["metrics"][row["metric"]] > task["rules"][baseline]
    assert (tmp_path / "curves_cell-free.pdf").is_file()
