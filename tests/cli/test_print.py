"""Figures and tables for a paper."""

import copy
import csv
import io
import json
import pickle
from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure
from matplotlib.text import Text

from dmimo_baselines import NearestStation
from dmimo_cli import compare, plot, sweep, table
from dmimo_cli.plots.figure import Curves, Panel, draw, style_of
from dmimo_cli.policies import named
from dmimo_cli.runner.result import Result
from dmimo_cli.storage import files
from dmimo_cli.storage.latex import latex_text
from dmimo_cli.studies.printing import methods_line
from dmimo_gym.core.task import make_task
from helpers import CELL_FREE, CITY, DATA, MULTI, SINGLE, city

NAME = r"=_a_b 5% & \c $x$"
RUN = {"frames": 2000, "workers": 1}


def oddly_named(env):
    return NearestStation(env)


oddly_named.name = NAME


@pytest.fixture(scope="module")
def rows():
    return compare(
        "cell-free", policies=["NearestStation", "AlwaysOn", oddly_named], stations=6, users=3, seed=4, **RUN
    )


@pytest.fixture(scope="module")
def swept(tmp_path_factory):
    vary, folder = {"load_kbps": [4000, 8000]}, tmp_path_factory.mktemp("sweep")
    return folder, sweep("cell-free", out=folder, vary=vary, policies=[oddly_named], seeds=2, users=3, **RUN)


@pytest.mark.parametrize("kind", ["comparison", "day", "sweep", "run", "network"])
def test_every_figure_fits_a_column_with_legible_truetype_text(kind, rows, swept):
    sources = {"comparison": rows, "sweep": swept[1], "run": DATA / "v1" / "cell_free" / "run", "network": city()}
    source = sources.get(kind) or compare("city", policies=["NearestStation"], stations=4, users=3, stay_s=0.1, **RUN)
    (figure := plot(source)).savefig(pdf := io.BytesIO(), format="pdf")
    assert b"/Type3" not in pdf.getvalue()
    assert b"/FontFile2" in pdf.getvalue()
    figure.draw_without_rendering()
    box = figure.get_tightbbox()
    assert figure.get_figwidth() == 3.5
    assert figure.get_figheight() < 9.2
    assert box.x0 >= 0
    assert box.x1 <= 3.5
    assert min(text.get_fontsize() for text in figure.findobj(Text) if text.get_text()) >= 7


@pytest.mark.parametrize("env_id", [SINGLE, MULTI, CELL_FREE])
def test_the_policies_of_a_family_differ_in_more_than_colour(env_id):
    task = make_task(env_id)
    names = [*named.default_policies(task), named.PPO, *named.reference_learners(task)]
    assert len({style_of(name)["marker"] for name in names}) == len(names)


def test_the_strip_of_missing_points_leaves_room_for_a_long_title_and_keeps_their_place_on_the_axis():
    def curves(axes):
        drawn = Curves(axes)
        for index in range(6):
            drawn.add(f"rule {index}", style_of("", index), [1, 2, 9], [1, 2, None], ["ok", "ok", "infeasible"])
        drawn.finish("A title that is long enough for two lines, κ = 2.4", "load_kbps", "usage")

    (figure := draw({"only": Panel(curves)})).draw_without_rendering()
    (axes,) = figure.axes
    title, strip = axes.title.get_window_extent(), axes.patches[0].get_window_extent()
    assert axes.bbox.y1 == pytest.approx(strip.y0)
    assert strip.y1 < title.y0 < title.y1 < figure.bbox.y1
    assert (axes.get_title().endswith("\nκ = 2.4"), axes.get_xlim()[1] > 9, axes.get_ylim()[1] < 3) == (True,) * 3


def test_a_renamed_policy_has_its_new_name_in_the_table_and_the_figure(rows, swept):
    for own in copy.deepcopy([rows, swept[1]]):
        for row in own:
            row["policy"] = row["policy"].replace(NAME, "Ours")
        assert "| Ours |" in table(own)
        assert "5%" not in table(own).replace("95%", "")
        assert any(text.get_text().startswith("Ours") for text in plot(own).findobj(Text))


def test_a_panel_goes_into_ones_own_axes(rows):
    left, right = (figure := Figure()).subplots(1, 2)
    assert plot(rows, "delay_1", ax=left) is plot("cell-free", "map", ax=right, seed=3) is figure
    figure.draw_without_rendering()
    shown = left.get_legend().get_texts()[2].get_text()
    assert shown.startswith(NAME.replace("$", r"\$"))
    (envs := city()).reset(seed=3)
    np.testing.assert_array_equal(
        plot(envs, "map", seed=3).axes[0].lines[0].get_xydata(), envs.unwrapped.station_positions
    )
    with pytest.raises(ValueError, match=r"panel.*'trade_off', 'delay_1'"):
        plot(rows, ax=left)


def test_the_rows_are_still_a_plain_list_and_a_changed_one_is_refused(rows):
    again = pickle.loads(pickle.dumps(rows))
    assert json.loads(json.dumps(rows)) == rows == again
    assert table(again) == table(rows)
    again.pop()
    for part in (again, rows[:2]):
        with pytest.raises(TypeError, match="the very list"):
            table(part)


def test_the_three_tables_hold_the_results_and_keep_a_name_as_text(rows):
    first, (_, high) = rows[0], rows[0]["power_ci"]
    cost, methods = f"{first['power_w']:.2f} ± {high - first['power_w']:.2f}", "with stations=6, users=3; seed 4;"
    markdown, latex, sheet = (table(rows, form) for form in ("markdown", "latex", "csv"))
    assert f"| NearestStation | {cost} |" in markdown
    assert r"| =\_a\_b 5% &amp; \\c \$x\$ |" in markdown
    assert f"\nNearestStation & ${cost}$ &".replace("±", r"\pm") in latex
    assert "\n" + r"=\_a\_b 5\% \& \textbackslash{}c \$x\$ &" in latex
    assert all(methods in each for each in (markdown, latex, sheet))
    lines = list(csv.DictReader(io.StringIO(sheet)))
    assert [line["policy"] for line in lines] == ["NearestStation", "AlwaysOn", f"'{NAME}"]
    figures = [float(lines[0][name]) for name in ("cost", "violation_ci_high", "difference")]
    assert figures == [first["power_w"], first["violation_ci"][0][1], first["difference"]]
    assert lines[0]["verdict"] == f"{first['verdict']} (pooled)"


def test_a_sweeps_table_has_the_mean_over_the_seeds(swept):
    folder, runs = swept
    lines = list(csv.DictReader((folder / "table.csv").read_text().splitlines()))
    assert [line["load_kbps"] for line in lines] == ["4000", "8000"]
    assert float(lines[1]["cost"]) == pytest.approx((runs[2]["power_w"] + runs[3]["power_w"]) / 2)
    assert "with users=3, varying load_kbps; seeds 0 to 1;" in lines[0]["methods"]
    assert (folder / "table.tex").read_text(encoding="utf-8") == table(runs, "latex")


@pytest.mark.parametrize(
    ("env_id", "options", "text"),
    [
        (CITY, {}, f"; {CITY};"),
        (CITY, {"users": 12, "hour": 22}, f"; {CITY} with users=12, hour=22;"),
        (MULTI, {"load_kbps": [100, 200, 300.5]}, "with load_kbps=100/200/300.5;"),
        (SINGLE, {"stations": [(9.5 * index, 20.25) for index in range(7)]}, "with stations=sha256:"),
        (CELL_FREE, {"link": oddly_named}, f"with link={NAME} (sha256:"),
    ],
)
def test_the_methods_name_what_was_changed(env_id, options, text):
    assert text in methods_line([make_task(env_id, **options)], [0], [1000], [Result.of({})])


def test_the_commands_write_tables_and_refuse_another_kind_before_they_run(dmimo, refusal):
    assert (
        dmimo("compare --policy Fixed --policy Optimal-TS --frames 2000 --workers 1 --table t.md --table t.tex").status
        == 0
    )
    bounds = [line for line in Path("t.md").read_text(encoding="utf-8").splitlines() if "lower bound" in line]
    assert [line[:14] for line in bounds] == ["| Floor | 1.18"]
    assert r"\bottomrule" in Path("t.tex").read_text(encoding="utf-8")
    for command in ("compare", "leaderboard city"):
        assert "must end in .tex, .md or .csv" in refusal(f"{command} --table t.xlsx")


@pytest.mark.parametrize("name", ["x\r=1+1", "x\n=1+1", "x\r\n=1+1", "\n=1+1", 'x"\r=1+1'])
def test_a_name_with_line_ends_stays_one_cell_of_text(name):
    _, row = csv.reader(io.StringIO(files.csv_text(["policy", "usage"], [{"policy": name, "usage": 1}]), newline=""))
    assert row == [f"'{name}" if name.startswith("\n") else name, "1"]


@pytest.mark.parametrize(
    ("name", "expected"),
    [("λ=0.5", r"$\lambda$=0.5"), ("Müller ≤ Ω", r"M\"{u}ller $\le$ $\Omega$"), ("中\x07", "{[}U+4E2D{]}{[}U+0007{]}")],
)
def test_latex_has_only_what_pdflatex_can_set(name, expected):
    assert latex_text(name) == expected
