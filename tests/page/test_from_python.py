"""The comparison, the page and the plots, from Python."""

import pyarrow as pa
import pytest

import fddsim
from fddsim.sweeps.table import read_table

GRID = 'seeds = 3\n[vary]\nfeedback.scheme = ["type1", "swp-int5"]\nlink.snr_db = [20, 0]\n'


def doubled(values, seed):
    factor = 1 if values["feedback.scheme"] == "type1" else 2
    return {"throughput_mbps": factor * (10.0 * seed + values["link.snr_db"])}


def test_a_table_and_its_folder_give_the_comparison_of_the_csv(sweep_folder):
    pandas = pytest.importorskip("pandas")
    folder = sweep_folder(GRID, doubled)
    comparison = fddsim.compare(read_table(folder)[0])
    pandas.testing.assert_frame_equal(
        comparison.to_frame(), pandas.read_csv(folder / "comparison.csv"), check_dtype=False
    )
    assert "+100 ± 0" in str(comparison) == str(fddsim.compare(folder))
    assert "<td>+100\xa0±\xa00</td>" in comparison._repr_html_()
    assert "| -50.0 ± 0.0 |" in fddsim.compare(folder, "swp-int5").to_markdown()


def test_a_label_stays_text_in_a_notebook(sweep_folder):
    folder = sweep_folder('[cases]\n"<b>" = {}\n"_$a$".slots = 9')
    assert "<b>" not in fddsim.compare(folder)._repr_html_()
    (legend,) = fddsim.plots(folder)["Cell throughput against uplink bit rate"].legends
    assert [text.get_text() for text in legend.texts] == ["swp-int5"]
    ticks = fddsim.plots(folder)["Cell throughput"].axes[0].get_yticklabels()
    assert [tick.get_text() for tick in ticks] == ["<b>", "_$a$"]


def test_a_figure_has_the_page_s_points_and_bars(sweep_folder):
    (axes,) = fddsim.plots(sweep_folder(GRID, doubled))["Cell throughput"].axes
    assert [line.get_xydata().tolist() for line in axes.lines] == [
        [[0, 20], [20, 40]],
        [[0, 40], [20, 80]],
    ]
    assert axes.collections[0].get_segments()[1][:, 1] == pytest.approx([15.158, 64.842], 1e-4)
    assert (axes.get_xlabel(), axes.get_ylabel()) == (
        "link.snr_db (dB)",
        "Cell throughput (Mbit/s)",
    )
    assert axes.figure.figure._repr_png_().startswith(b"\x89PNG")


def test_every_plot_of_a_run_s_page_is_a_figure(run_folder, parse):
    changes = {"channel.model": "uma", "feedback.scheme": "type1", "feedback.max_rank": 2}
    folder, _ = run_folder(changes | {"channel.ue_antennas": 2, "warmup_slots": 5})
    page, figures = parse(fddsim.report(folder).read_text("utf-8")), fddsim.plots(folder)
    assert list(figures) == [title for title, _ in page.figures]
    for figure in figures.values():
        assert figure.axes[0].has_data()


def test_what_is_no_sweep_is_refused(sweep_folder, run_folder):
    folder, run = sweep_folder(GRID), run_folder()[0]
    for wrong, message in [
        (lambda: fddsim.compare(run), "is one run"),
        (lambda: fddsim.compare(pa.table({"seed": [1]})), "the table that fddsim.sweep returned"),
        (lambda: fddsim.plots(folder / "absent"), "there is no folder"),
        (lambda: fddsim.plots(run, at={"slots": 3}), "are for a sweep"),
        (lambda: fddsim.plots(folder, at={"link.snr_db": 3}), "Known: 0, 20"),
    ]:
        with pytest.raises(fddsim.InputError, match=message):
            wrong()
    with pytest.raises(KeyError, match="The titles are: .*; Cell throughput;"):
        fddsim.plots(folder)["Throughput"]
