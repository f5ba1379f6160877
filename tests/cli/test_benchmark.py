"""The benchmark for learners. Every run starts a process, so what needs none is tested without."""

import copy
import functools
import itertools
import json
import multiprocessing
import pickle
import re
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from scipy import stats

import dmimo_agents
import dmimo_cli
from dmimo_baselines import IBSTS
from dmimo_cli.runner.counting import CURVE_POINTS, FrameCounter, OverBudgetError
from dmimo_cli.studies.benchmark import statistics
from dmimo_cli.studies.benchmark.results import official, read_results
from dmimo_cli.studies.benchmark.suites import BEST_RULES, SUITES
from dmimo_cli.studies.protocol import PROTOCOLS
from dmimo_gym import evaluate
from dmimo_gym.core.seeding import Purpose, first_seed
from dmimo_gym.core.task import make_task
from dmimo_gym.wrappers.vector import LagrangianReward, PerStation
from helpers import CELL_FREE, CITY, DATA, MULTI, ROOT, SINGLE, single

SHIPPED = Path(dmimo_agents.__file__).parent / "learners" / "results"
SCORES = [np.array([0.9, 0.0, 0.95, 0.8, 0.85]), np.array([0.5, 0.7, 0.0, 0.6, 1.1])]
OTHERS = [np.array([0.9, 0.7, 0.0]), np.array([0.65, 0.65, 0.2])]


def test_the_interquartile_mean_drops_a_quarter_at_each_end():
    assert statistics.interquartile_mean(SCORES) == pytest.approx((0.5 + 0.6 + 0.7 + 0.8 + 0.85 + 0.9) / 6)


def test_the_interval_is_that_of_the_whole_stratified_bootstrap():
    """Four seeds can be resampled in 256 ways, so two tasks have 65,536, which can all be listed."""
    scores = [each[:4] for each in SCORES]
    first, second = (np.array(list(itertools.product(each, repeat=4))) for each in scores)
    every = np.sort(np.hstack([first.repeat(256, axis=0), np.tile(second, (256, 1))]))[:, 2:6].mean(axis=1)
    _, (low, high) = statistics.with_interval(statistics.interquartile_mean, scores)
    assert np.quantile(every, 0.02) <= low <= np.quantile(every, 0.03)
    assert np.quantile(every, 0.97) <= high <= np.quantile(every, 0.98)
    assert statistics.with_interval(statistics.interquartile_mean, [np.zeros(4), np.ones(4)]) == (0.5, [0.5, 0.5])


def test_the_probability_of_improvement_is_mann_and_whitneys():
    expected = np.mean([stats.mannwhitneyu(*pair).statistic / 15 for pair in zip(SCORES, OTHERS, strict=True)])
    assert statistics.improvement(SCORES, OTHERS) == pytest.approx(expected)
    assert statistics.improvement(OTHERS, SCORES) == pytest.approx(1 - expected)


def test_the_profile_counts_the_runs_above_each_level():
    assert statistics.share_above(np.array([0, 0.8, 1]))(SCORES) == pytest.approx([0.8, 0.4, 0.1])


def counter_for(env_id=SINGLE, budget=100_000, seed=0):
    return FrameCounter(make_task(env_id), budget, seed)


def step(envs, times):
    return [envs.step(envs.action_space.sample()) for _ in range(times)]


def test_every_frame_counts_once_however_it_is_taken():
    counter = counter_for(CELL_FREE)
    envs = counter.make_envs(4, max_episode_steps=5, num_threads=2, delay_weight=0, observation_bounds="fixed")
    envs.reset()
    step(envs, 7)  # The sixth step is a reset.
    assert counter.frames == 24
    for other in (envs.unwrapped, copy.deepcopy(envs), pickle.loads(pickle.dumps(envs))):
        step(other, 1)
    (stations := PerStation(LagrangianReward(counter.make_envs(2)))).reset(seed=0)
    step(stations, 3)
    assert (counter.frames, counter.saw_another_env) == (24 + 12 + 6, False)
    evaluate(lambda observations: np.full(len(observations), 3), stations, 1600)
    assert counter.frames > 1600


def test_our_own_trainer_is_counted_and_a_rules_tuning_is_not():
    counter = counter_for()
    IBSTS(envs := counter.make_envs(1))
    assert counter.frames == 0
    dmimo_agents.train(envs, steps=512, n_envs=8)
    assert (counter.frames, counter.saw_another_env) == (512 + 8 * 32, False)  # With those that standardise.


@pytest.mark.parametrize("use", [lambda env: env.reset(), lambda env: evaluate(IBSTS(env), env, 160)])
def test_an_environment_from_elsewhere_is_noticed(use):
    counter = counter_for()
    use(single())
    assert counter.saw_another_env


def test_an_environment_cannot_take_frames_in_another_process():
    counter = counter_for()
    with multiprocessing.get_context("spawn").Pool(1) as pool, pytest.raises(RuntimeError, match="not be counted"):
        pool.apply(pickle.loads, [pickle.dumps(counter.make_envs(1))])


@pytest.mark.parametrize("env_id", [MULTI, CITY])
def test_the_curve_has_the_means_of_each_part_of_the_budget(env_id):
    counter = counter_for(env_id, budget=CURVE_POINTS * 40)
    (envs := counter.make_envs(8)).reset(seed=0)
    infos = [envs.step(envs.action_space.low)[4] for _ in range(CURVE_POINTS * 5)][-5:]
    curve, scenario = counter.curve(), envs.unwrapped.scenario
    assert [point["frames"] for point in curve] == list(range(40, 1601, 40))

    def by_class(name):
        return np.bincount(scenario.user_classes, sum(info.get(name, np.ones((8, 3))).sum(axis=0) for info in infos))

    shares = [by_class("violation") / by_class("present")]
    shares += [by_class("late_packets") / np.maximum(by_class("packets"), 1)] if scenario.has_packets else []
    assert curve[-1]["cost"] == pytest.approx(np.mean([info[scenario.cost] for info in infos]), rel=1e-4)
    assert curve[-1]["target_used"] == pytest.approx(np.max(shares / scenario.class_targets), rel=1e-4)


def test_five_percent_over_the_budget_is_the_most():
    counter = counter_for(budget=2000)
    (envs := counter.make_envs(100)).reset()
    step(envs, 21)
    with pytest.raises(OverBudgetError, match="budget of 2,000"):
        step(envs, 1)


def test_each_run_has_channels_of_its_own_and_repeats_them():
    def seen(run, **keywords):
        return {row.tobytes() for row in counter_for(seed=run).make_envs(8).reset(**keywords)[0]}

    assert seen(0) == seen(0)
    assert seen(0, seed=0) == seen(0, seed=0)
    evaluation = first_seed(Purpose.EVALUATION, 0)
    judged = {row.tobytes() for row in gym.make_vec(SINGLE, 8).reset(seed=evaluation)[0]}
    assert len(seen(0) | seen(1) | seen(0, seed=0) | seen(1, seed=1) | seen(0, seed=evaluation) | judged) == 48


@pytest.mark.parametrize("options", [{"load_kbps": 1}, {"observation": "channel"}, {"ranking": "none"}, {"lod": 3}])
def test_make_envs_names_an_option_that_would_change_the_task(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        counter_for().make_envs(2, **options)


LEARNERS = """
import os, time
import numpy as np

def learn(make_envs, frames, seed):
    with open("calls", "a") as file:
        print(seed, file=file)
    envs = make_envs(100)
    envs.reset(seed=seed)
    for _ in range(frames // 100):
        envs.step(envs.action_space.sample())
    stations = float(os.environ.get("STATIONS", 3)) if seed != 1 else 0
    return lambda observations: np.tile(np.where(np.arange(5) < stations, 1, -1), (len(observations), 1))

def unlucky(make_envs, frames, seed):
    if seed == 0:
        os._exit(3)
    while seed == 1:
        time.sleep(1)
    if seed == 2:
        try:
            learn(make_envs, 2 * frames, 0)
        except RuntimeError:
            pass
    if seed == 3:
        raise KeyError("lost")
    return learn(make_envs, 0, 0)

def nothing(make_envs, frames, seed):
    learn(make_envs, frames, seed)

def short(make_envs, frames):
    pass
"""
BRIEF = {"tasks": [SINGLE], "frames": 2000, "evaluation_frames": 400_000}


@pytest.fixture
def mine(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("mine.py").write_text(LEARNERS)


def calls():
    return [int(each) for each in Path("calls").read_text().split() if int(each) < 100]


@pytest.mark.slow
def test_a_learner_is_scored_resumed_and_run_again_when_it_acts_otherwise(mine, dmimo, monkeypatch):
    row, overall = rows = dmimo_cli.benchmark("mine.py:learn", seeds=2, out="study", **BRIEF)
    good, idle = row["runs"]
    assert (good["verdict"], good["cost"], good["frames"], good["counted"]) == ("meets", 3, 2000, True)
    assert good["score"] == pytest.approx(1.192 / 3, rel=0.005)
    assert (idle["verdict"], idle["cost"], idle["score"]) == ("misses", 0, 0)
    assert (row["task"], row["met"], row["official"], overall["task"]) == (SINGLE, 1, False, "all")
    assert row["score"] == overall["score"] == good["score"] / 2
    assert "not an official suite" in dmimo_cli.table(rows, "latex")
    assert {"table.tex", "scores.pdf", "profile.png", "curves_single-user.pdf"} < {
        p.name for p in Path("study").iterdir()
    }
    assert dmimo_cli.benchmark("study") == rows

    command = f"benchmark mine.py:learn --tasks {SINGLE} --frames 2000 --evaluation-frames 4e5 --out study --seeds"
    assert "reused 2 of 3" in dmimo(command, 3).err
    assert sorted(calls()) == [0, 1, 2]
    monkeypatch.setenv("STATIONS", "4")
    status, out, err = dmimo(command, 1)
    assert (status, "acts otherwise" in err, "4.0000" in out) == (0, True, True)
    assert "holds the results of mine.py:learn" in dmimo(command.replace(":learn", ":unlucky"), 1).err


@pytest.mark.slow
def test_a_run_that_fails_scores_nothing_and_the_others_go_on(mine):
    with pytest.warns(UserWarning, match="scores 0|not counted") as caught:
        rows = dmimo_cli.benchmark("mine.py:unlucky", time_limit=5, workers=1, **BRIEF)
    crashed, hung, greedy, raising, untrained = rows[0]["runs"]
    for run, words in ((crashed, "crashed"), (hung, "limit of 5 s, in mine.py"), (greedy, "budget"), (raising, "lost")):
        assert (run["status"], run["score"], words in run["reason"]) == ("failed", 0, True)
    assert (untrained["verdict"], untrained["counted"], len(caught)) == ("meets", False, 5)
    assert "not counted, 4 failed" in dmimo_cli.table(rows)


@pytest.mark.slow
@pytest.mark.parametrize("out", [None, "study"])
def test_a_learner_that_returns_no_policy_is_reported_at_once(mine, out):
    with pytest.raises(TypeError, match="returned None, which is no policy"):
        dmimo_cli.benchmark("mine.py:nothing", out=out, workers=1, **BRIEF)
    assert len(Path("calls").read_text().split()) == 1


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("mine.py:short", r"short\(make_envs, frames\) cannot be called"),
        ("mine.py:os", "not a function"),
        ("ddpg", "Unknown learner"),
        ("mine.py:learn --tasks fast", "The suites are quick"),
        ("mine.py:learn --out .", "not empty"),
        ("mine.py:learn --name a --name b", "once for each"),
        ("--tasks bursty", "nothing to show"),
    ],
)
def test_a_mistake_is_refused_before_any_run(mine, refusal, arguments, words):
    assert re.search(words, refusal(f"benchmark {arguments}"))


@pytest.mark.slow
def test_the_reference_learners_run_on_both_families_and_on_a_cluster():
    from distributed import LocalCluster

    small = gym.make(CELL_FREE, stations=4, users=2, area_m=150, violation_prob=0.05)
    with LocalCluster(n_workers=1, threads_per_worker=2, dashboard_address=None, host="127.0.0.1") as cluster:
        brief = {"seeds": 1, "frames": 5000, "evaluation_frames": 30_000, "scheduler": cluster.scheduler_address}
        rows = dmimo_cli.benchmark(["ppo", "lagrangian_ppo", "sac"], [single(violation_prob=0.05), small], **brief)
    assert [row["policy"] for row in rows[-3:]] == ["PPO", "Lagrangian PPO", "SAC"]
    assert all(run["status"] == "ok" and 4000 < run["frames"] <= 5000 for row in rows for run in row["runs"])


def results_file(path, name="mine", cost=1.3, **changes):
    """An official one, with a score that must not be believed."""
    stored = json.loads((DATA / "benchmark-v1.json").read_text()) | changes
    stored["runs"] = [run | {"policy": name, "cost": cost + run["seed"] / 10, "score": 99} for run in stored["runs"]]
    path.write_text(json.dumps(stored))
    return path


def test_the_sample_of_format_1_opens_whole():
    stored = json.loads((DATA / "benchmark-v1.json").read_text())
    assert dmimo_cli.benchmark(DATA / "benchmark-v1.json")[-1]["runs"] == stored["runs"]


def test_files_merge_into_one_table_beside_the_references_with_no_run(tmp_path):
    first, second = results_file(tmp_path / "a.json"), results_file(tmp_path / "b.json", cost=1.35)
    rows = dmimo_cli.benchmark([first, second, first], out=tmp_path / "both")
    assert [(row["task"], row["policy"]) for row in rows[-2:]] == [("all", "mine"), ("all", "mine (2)")]
    assert rows[0]["runs"][0]["score"] == BEST_RULES[SINGLE][1] / 1.3
    assert rows[-1]["official"]
    # Of the 256 equally likely resamples, one gives 0 and eight give 0.25.
    assert rows[-2]["improves_on"][0] == {"policy": "mine (2)", "probability": 0.75, "probability_ci": [0.25, 1]}
    assert dmimo_cli.benchmark(tmp_path / "both") == rows
    assert "Lagrangian PPO (reference)" in dmimo_cli.table(rows)
    assert "reference" not in dmimo_cli.table(dmimo_cli.benchmark(first, references=False))
    labels = [text.get_text() for text in dmimo_cli.plot(rows, "cost_multi-user").legends[0].get_texts()]
    assert {"mine", "mine (2)", "PPO (reference)", "Best rule"} < set(labels)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"suite_version": 2}, "different versions"),
        ({"suite": None, "frames": 1000}, "cannot be merged"),
        ({"frames": 1000}, "cannot be merged with the suite quick"),
        ({"format_version": 2}, "Upgrade"),
        ({"tasks": []}, "damaged"),
        ({"tasks": [{"task": SINGLE}]}, "damaged: it lacks 'short_name'"),
        ({"cost": float("nan")}, "cost cannot be nan"),
    ],
)
def test_results_that_do_not_belong_together_are_not_merged(tmp_path, changes, words):
    with pytest.raises(ValueError, match=words):
        dmimo_cli.benchmark([results_file(tmp_path / "a.json"), results_file(tmp_path / "b.json", **changes)])


def test_a_learners_name_stays_text(tmp_path, dmimo):
    status, out, _ = dmimo("benchmark --out study", results_file(tmp_path / "a.json", name="=[b]$x_$|<i>\\"))
    assert (status, "=[b]$x_$|<i>" in out) == (0, True)
    for table in ("table", "improvement"):
        assert "\n'=[b]" in Path(f"study/{table}.csv").read_text()
        assert r"=\[b\]\$x\_\$\|&lt;i&gt;" in Path(f"study/{table}.md").read_text()
        assert r"={[}b{]}\$x\_\$\textbar{}" in Path(f"study/{table}.tex").read_text()


def test_the_official_scores_rest_on_the_leaderboards_best_rules():
    runs = json.loads((ROOT / "docs" / "leaderboard.json").read_text())["runs"]
    for env_id in {env_id for suite in SUITES.values() for env_id in suite.env_ids}:
        rules = [
            run for run in runs if (run["task"], run["options"]) == (env_id, []) and "builds_on" not in run["result"]
        ]
        costs = {
            run["policy"]: run["result"].get("power_w", run["result"]["usage"])
            for run in rules
            if run["result"].get("verdict") == "meets" and run["result"]["frames"] == PROTOCOLS[env_id].frames
        }
        costs = {name: cost for name, cost in costs.items() if name not in ("PPO", "Shipped agent")}
        assert min(costs.items(), key=lambda each: each[1]) == BEST_RULES[env_id]


@pytest.mark.parametrize("path", sorted(SHIPPED.glob("*.json")), ids=lambda path: path.stem)
def test_the_shipped_results_are_official_and_counted(path):
    results = read_results(path)
    assert (results.suite, results.problems) == (path.stem, official(path.stem).problems)
    for run in itertools.chain.from_iterable(results.learners.values()):
        assert (run["status"], run["counted"], 0.99 < run["frames"] / results.frames <= 1) == ("ok", True, True)


def stations_by_seed(env, seed=None):
    return lambda observations: np.tile(np.where(np.arange(5) <= seed, 1, -1), (len(observations), 1))


def test_a_policy_factory_gets_the_seed_unless_one_is_bound(tmp_path):
    policies = [stations_by_seed, functools.partial(stations_by_seed, seed=4)]
    assert [row["usage"] for row in dmimo_cli.compare(policies=policies, seed=2, frames=160, workers=1)] == [3, 5]
    rows = dmimo_cli.sweep(policies=policies, seeds=2, frames=160, workers=1, out=tmp_path)
    assert [row["usage"] for row in rows] == [1, 2, 5, 5]
