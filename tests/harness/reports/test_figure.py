"""What a sweep's figure says."""

from matplotlib.text import Text

from mimo_torch.harness.reports.figure import Layout, draw_sweep
from mimo_torch.harness.reports.labels import Labels

ROWS = [
    {"algo": algo, "case": case, "rounds": rounds, "bits_per_antenna": 10**rounds, "nmse_db": -9}
    for algo in ("mb_p", "bsbl")
    for case in ("sia", "fading_sia")
    for rounds in (1, 2)
]


def words(layout):
    return {text.get_text() for text in draw_sweep(ROWS, layout).findobj(Text)}


def test_titles_and_legends_are_words():
    found = words(Layout("rounds", "algo", [], ["case"], [], ["nmse_db"], None, Labels({})))
    assert {"Fading SIA", "Point scatterers, SIA", "mb_p", "Mean NMSE (dB)"} <= found
    assert not any("=" in text or "_" in text for text in found - {"mb_p", "ib_p"})


def test_points_are_named_when_the_axis_is_a_cost():
    layout = Layout(
        "bits_per_antenna", "algo", [], ["case"], ["rounds"], ["nmse_db"], None, Labels({})
    )
    assert {"D = 1", "2"} <= words(layout)
