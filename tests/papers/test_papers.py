"""The paper demos, run as a user runs them. The expected numbers are the papers' own."""

import re

import pytest
from support import ROOT, python

PAPERS = ROOT / "demos" / "papers"


def demo(name, *arguments, **options):
    """The tables that a demo prints, each a list of dicts by the titles of the columns."""
    done = python(PAPERS / f"{name}.py", *arguments, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    tables = []
    for block in done.stdout.strip().split("\n\n"):
        header, *lines = block.splitlines()[1:] or [""]
        titles, rows = header.split(), (re.split(r"  +", line) for line in lines)
        tables.append([dict(zip(titles, row, strict=False)) for row in rows if len(row) > 1])
    return tables


def assert_as_published(rows, within):
    for row in rows:
        assert float(row["fracfem"]) == pytest.approx(float(row["paper"]), rel=within), row


def test_jin_lazarov_zhou_every_table():
    rows, _ = demo("jin_lazarov_zhou")
    assert {row["table"] for row in rows} == set("123456")
    assert_as_published(rows, 0.02)


def test_kopteva_every_grading_and_both_tables():
    entries = [
        "9.1 0.3 1 64 8",
        "9.1 0.5 (2-alpha)/0.9 256 16",
        "9.1 0.7 (2-alpha)/alpha 32 64",  # here the error in time leads
        "9.2 0.3 (2-alpha)/alpha 256 16",
        "9.2 0.7 2-alpha 1024 256",  # from the first steps alone
    ]
    rows, _ = demo("kopteva", *(word for entry in entries for word in ["--entry", *entry.split()]))
    assert [" ".join(list(row.values())[:5]) for row in rows] == entries
    assert_as_published(rows, 0.01)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--entry 9.1 0.4 1 64 8", "has no entry 9.1 0.4 1 64 8"),
        ("--work 1", "smallest entry needs --work 5120"),
        ("--work 1e6 --full", "only one of"),
    ],
)
def test_kopteva_refuses_a_choice_that_it_cannot_follow(arguments, message):
    done = python(PAPERS / "kopteva.py", *arguments.split())
    assert done.returncode == 2
    assert message in done.stderr


def test_a_number_that_disagrees_fails_the_demo():
    script = (
        "from comparison import Comparison; entry = {'table': '1', 'error': '1e-3'}; "
        "found = Comparison('', {}); found.add(entry, 0.97e-3); found.conclude([entry], 0.02)"
    )
    done = python("-c", script, cwd=PAPERS)
    assert done.returncode == 1
    assert "worst deviation 3.00%" in done.stdout


def test_zhang_zeng_jiang_karniadakis_orders():
    (rows,) = demo("zhang_zeng_jiang_karniadakis")
    orders = {(r["scheme"], r["m"], r["sigma2"], r["variant"]): float(r["fracfem"]) for r in rows}
    # min(p, the first uncorrected power of t), which is up to α/2 above what the paper proves.
    assert orders == pytest.approx(
        {
            ("bdf1", "2", "1.2", "-"): 1,
            ("bdf2", "1", "1.2", "-"): 1.2,
            ("bdf2", "2", "1.2", "-"): 1.8,
            ("bdf2", "3", "1.2", "-"): 2,
            ("gngf2", "3", "1.2", "-"): 2,
            ("bn-theta", "3", "1.2", "-"): 2,
            ("bdf2", "2", "0.9", "substeps"): 1.3,
            ("bdf2", "3", "1.2", "4-substeps"): 1.2,
            ("crank-nicolson", "0", "1.2", "-"): 1.2,
            ("crank-nicolson", "0", "2.5", "-"): 2,
            ("trapezoidal", "0", "1.2", "-"): 1.2,
            ("trapezoidal", "0", "2.5", "-"): 2,
            ("bdf2", "0", "4", "lagged"): 1,
            ("bdf2", "0", "4", "extrapolated"): 2,
        },
        abs=0.15,
    )


def test_lopez_fernandez_plociniczak_orders_and_history():
    known, porous, (timing,) = demo("lopez_fernandez_plociniczak")
    assert [row["scheme"] for row in known + porous] == ["bdf1", "bdf2"] * 2
    for row in known:
        alpha = float(row["alpha"])
        assert float(row["end"]) == pytest.approx(1, abs=0.05)
        assert alpha / 2 <= float(row["h=2^-8"]) <= alpha
        assert float(row["h^α=1e-4"]) == pytest.approx(alpha, abs=0.02)
    for row in porous:
        assert float(row["fracfem"]) == pytest.approx(1, abs=0.05)
    assert int(timing["vectors,fast"]) <= 90 < int(timing["steps"]) <= int(timing["direct"])


def test_the_bounds_at_each_time_are_sharp(tmp_path):
    rows, _ = demo("errors_in_time", cwd=tmp_path)
    assert [row["grading"] for row in rows[::2]] == ["1.2", "2", "3", "1"]
    for coarse, fine in zip(rows[::2], rows[1::2], strict=True):
        assert float(fine["largest"]) == pytest.approx(float(coarse["largest"]), rel=0.25)
    assert (tmp_path / "results" / "errors_in_time.png").exists()


def test_le_stynes_both_orders_as_alpha_tends_to_one():
    (rows,) = demo("le_stynes")
    assert [row["largest_alpha"] for row in rows] == ["0.9", "0.9999"] * 2
    for row in rows:
        assert float(row["order_u"]) == pytest.approx(2, abs=0.1)
        assert float(row["order_grad_w"]) == pytest.approx(1, abs=0.1)
