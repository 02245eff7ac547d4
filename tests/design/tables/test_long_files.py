"""The bulk reader of long files gives what the row-by-row reader gives, refusals and notes too."""

import random
import warnings

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from memoe_ppl.design import read_table
from memoe_ppl.design.tables.reading import bulk
from memoe_ppl.errors import DataError

N_ROWS, UNSAMPLED = 1100, range(520, 580)
COLUMNS = [
    lambda rng, i: str(i // 4),
    lambda rng, i: str(rng.randint(-120, 120)),
    lambda rng, i: repr(rng.gauss(0, 1) * 10 ** rng.randint(-8, 8)),
    lambda rng, i: rng.choice(["NA", "", "-99.00", f"{rng.random():.2f}", "3"]),
    lambda rng, i: f"{rng.uniform(1, 900):.3f}",
    lambda rng, i: rng.choice(["1", "2", "NA", "-99"]),
    lambda rng, i: rng.choice(["placebo", "drug", '"Zürich"', "None"]),
    lambda rng, i: rng.choice(["TRUE", "FALSE"]),
    lambda rng, i: f'"{i + 1}"',
    lambda rng, i: f"{i:05}",
    lambda rng, i: rng.choice(["100", "2.5"]) if i in UNSAMPLED else "NA",
    lambda rng, i: "",
]
ODD_CELLS = [
    *["007", "+5", "-0", "1e2", "12E3", "1e", "1d5", "0x1F", "1_000", "1.5", "1,5", '"1,234"'],
    *[
        "1.234.567",
        "inf",
        "-Infinity",
        "+nan",
        "Nan",
        "1e999",
        "−3",
        "<0.1",
        ".A",
        "-",
        "NA ",
        " 4",
    ],
    *[str(2**53 + 1), str(2**63), str(-(2**63)), "9" * 30, "True", "Placebo", "", '""', "-99.0"],
    *['"a\nb"', '"a ""b"""', '"a" ', 'a"b', '"open', '"a;b, c"', "\t", "#", "5.", ".5", "1 000"],
]


def random_file(rng):
    separator, comma = rng.choice([(",", 0), (",", 0), (";", 1), (";", 0), ("\t", 1), (" ", 0)])
    makers = rng.sample(COLUMNS[: -1 if separator == " " else None], rng.randint(2, 4))
    head = [rng.choice([f"c{j}", f'"c{j}"', f'"c{j}"']) for j in range(len(makers))]
    if rng.random() < 0.1:
        head[rng.randrange(len(head))] = rng.choice(["", "c0"])
    if rng.random() < 0.2:
        makers = [rng.choice([COLUMNS[8], lambda rng, i: f'"r{i}"']), *makers]
    rows = [[make(rng, i) for make in makers] for i in range(N_ROWS)]
    rows = [[cell.replace(".", ",") for cell in row] for row in rows] if comma else rows
    for _ in range(rng.choice([0, 1, 1, 2])):
        rows[rng.choice(UNSAMPLED)][rng.randrange(len(makers))] = rng.choice(ODD_CELLS)
    if rng.random() < 0.3:
        blank, total = [""] * len(makers), ["Total", *rows[0][1:]]
        odd = [[], blank, [" ", *blank[1:]], head, rows[0], rows[0][1:], [*rows[0], ""], total]
        rows.insert(rng.choice([UNSAMPLED[0], N_ROWS]), rng.choice(odd))
    lines = [["Trial"], []] * (rng.random() < 0.15) + [head, *rows]
    options = rng.choice(
        [{}] * 6
        + [{"missing": [-99, "NA"]}, {"missing": ["-99,0", "1,234", 5]}, {"text": "c0"}]
        + [{"decimal": "."}, {"decimal": ","}, {"skip": [5, 550]}, {"header": 1}]
    )
    return rng.choice(["\n", "\r\n"]).join(map(separator.join, lines)), options


def outcome(path, options):
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            return read_table(path, **options), [str(warning.message) for warning in caught]
        except DataError as error:
            return pd.DataFrame(), [str(error)]


@pytest.fixture
def in_bulk(monkeypatch):
    """For each file read, whether the bulk reader took it."""
    taken, read_long = [], bulk.read_long

    def spy(*arguments):
        table = read_long(*arguments)
        taken.append(table is not None)
        return table

    monkeypatch.setattr(bulk, "read_long", spy)
    return taken


def test_codes_among_words_are_missing_in_bulk(tmp_path, in_bulk):
    sites = ["a"] * N_ROWS
    sites[UNSAMPLED[0] : UNSAMPLED[0] + 3] = "-99.0", " -99", "-98"
    pd.DataFrame({"y": 1, "site": sites, "id": sites}).to_csv(tmp_path / "a.csv", index=False)
    found = read_table(tmp_path / "a.csv", missing=-99, text="id")
    assert found.isna().sum().tolist() == [0, 2, 1] and in_bulk == [True]


def test_both_readers_agree(tmp_path, monkeypatch, in_bulk):
    path, n_files = tmp_path / "data.csv", 80
    for seed in range(n_files):
        content, options = random_file(random.Random(seed))
        path.write_bytes(content.encode())
        found, said = outcome(path, options)
        with monkeypatch.context() as patch:
            patch.setattr(bulk, "read_long", lambda *_: None)
            expected, messages = outcome(path, options)
        assert said == messages, seed
        assert_frame_equal(found, expected, check_exact=True, obj=f"seed {seed}")
    assert sum(in_bulk) > n_files / 3


@pytest.mark.parametrize(
    "style", [{}, {"sep": ";", "decimal": ","}, {"quoting": 1}, {"lineterminator": "\r\n"}]
)
def test_clean_files_are_read_in_bulk_to_the_last_digit(style, tmp_path, in_bulk):
    rng, row = np.random.default_rng(0), np.arange(N_ROWS)
    y = np.where(row % 7, rng.normal(size=N_ROWS) * 10.0 ** rng.integers(-9, 9, N_ROWS), np.nan)
    table = pd.DataFrame({"id": row // 4, "note": rng.choice(["a, b", 'c "d"\ne'], N_ROWS), "y": y})
    table.to_csv(tmp_path / "data.csv", index=False, **style)
    assert_frame_equal(read_table(tmp_path / "data.csv"), table, check_exact=True)
    assert in_bulk == [True]
