"""Files as other programs write them. HiGHS's own reader says what a core means."""

import highspy
import numpy as np
import pyomo.environ as pyo
import pytest
from scipy import sparse

import stochalm
from stochalm.formats.smps._core import read_core
from stochalm.formats.smps._source import Source
from tests.formats.smps.problems import CORE, OPTIMUM, STOCH, TIME, read, stoch_of, with_sections

BOUNDS = [
    [], [("UP", 4)], [("LO", -2)], [("LO", 1), ("UP", 3)], [("FX", 2)], [("FR", None)],
    [("MI", None)], [("MI", None), ("UP", -1)], [("PL", None)], [("BV", None)], [("LI", -3)],
    [("UI", 7)], [("LO", 1), ("SC", 5)], [("LO", 2), ("SI", 6)], [("LO", -1e30), ("UP", 1e30)],
]  # fmt: skip
KEYWORDS = ["TIME", "RANGES", "MAX", "MINE", "ROWS", "SOS", "INDEP", "N", "UP", "1", "x[1,$]"]


class Spelling:
    """A random core, written in one of the many ways that HiGHS reads."""

    def __init__(self, seed):
        self.rng = np.random.default_rng(seed)
        self.layout = self.pick("free", "free", "fixed", "blanks")
        self.is_free = self.layout == "free"
        self.case = self.pick(str.upper, str.lower, str.title) if self.is_free else str.upper
        self.header_indent = self.pick("", "", " ", "\t", "     ") if self.is_free else ""
        self.indent, self.gap = self.pick("", " ", "    ", "\t"), self.pick(" ", "\t", "   ")
        self.form = self.pick("{:g}", "{:.4f}", "{:+.3e}", "{:.3E}") if self.is_free else "{:g}"
        self.lines = []

    def pick(self, *choices):
        return choices[self.rng.integers(len(choices))]

    def header(self, name, *words):
        self.lines.append(self.header_indent + " ".join([self.case(name), *words]))
        if self.is_free:
            self.lines += self.pick([], [], [""], ["* ROWS 1"], ["   "])

    def record(self, code, *fields):
        fields = [f if isinstance(f, str) else self.form.format(f) for f in fields]
        if self.is_free:
            remark = self.pick("", " $ why", " $why") if fields[4:] and fields[0] != "RNG" else ""
            self.lines.append(self.indent + self.gap.join(filter(None, [code, *fields])) + remark)
        else:
            cells = zip(fields, (10, 10, 15, 10, 12), strict=False)
            self.lines.append(f" {code:2} " + "".join(f.ljust(width) for f, width in cells))

    def pairs(self, first, entries):
        while entries:
            count = self.pick(1, 2)
            self.record("", first, *(field for pair in entries[:count] for field in pair))
            entries = entries[count:]

    def entries(self, rows):
        return [(row, self.pick(-3, -1.5, 0.25, 2, 40)) for row in rows if self.pick(0, 1, 1)]

    def text(self):
        # For names with blanks HiGHS has another reader, which knows only the oldest MPS.
        blank = " " * (self.layout == "blanks")
        rows, columns = ([f"{letter}{blank}{n}" for n in range(4)] for letter in "RC")
        if self.is_free:
            columns[1] = self.pick(*KEYWORDS)
            self.lines += self.pick([], [], ["Written by hand"], ["* made", "", "# twice"])
        self.header("NAME", *self.pick([], ["a"], ["my", "model", "2"]) if self.is_free else ["A"])
        if not blank:
            self.sense()
        self.header("ROWS")
        kinds = [(self.pick("L", "G", "E"), row) for row in rows]
        kinds.insert(self.rng.integers(5), ("N", "OBJ"))
        for kind, row in [*kinds, ("N", "SPARE")]:
            self.record(kind, row)
        self.header("COLUMNS")
        bounds = {column: self.pick(*BOUNDS[: 9 if blank else None]) for column in columns}
        for column in columns:
            # HiGHS forgets the marker of a semi-continuous column.
            is_marked = self.pick(0, 0, not blank and "SC" not in dict(bounds[column]))
            for marker in ["'INTORG'"] * is_marked:
                self.record("", "M", "'MARKER'", "", marker)
            entries = [("OBJ", self.pick(0, 1, -2)), *self.entries([*rows, "SPARE"])]
            self.pairs(column, [("OBJ", 0)] * self.pick(0, 0, self.is_free) + entries)
            for marker in ["'INTEND'"] * is_marked:
                self.record("", "M", "'MARKER'", "", marker)
        self.header("RHS")
        self.pairs(self.pick("RHS", "B", ""), self.entries([*rows, "OBJ"]))
        self.header("RANGES")
        self.pairs("RNG", self.entries(rows))
        self.header("BOUNDS")
        name = self.pick("BND", "")
        for column in columns:
            for kind, value in bounds[column]:
                self.record(kind, name, column, *[value] * (value is not None))
        if not blank:
            self.quadratic(*columns[:2])
        self.header("ENDATA")
        margin = "" if blank else self.pick("", "", " ", "   ")
        return "".join(f"{margin * (line[:1] != '*')}{line}\n" for line in self.lines)

    def sense(self):
        inline, below = self.pick(
            (None, None), ([], []), (["MAX"], []), (["min"], []), (["MAX"], ["MAX"]),
            ([], ["MAX"]), ([], ["Maximize"]), ([], ["MINIMIZE"]),
        )  # fmt: skip
        if inline is not None:
            self.header("OBJSENSE", *inline)
            for word in below:
                self.record("", word)

    def quadratic(self, one, other):
        words = self.pick([], ["QUADOBJ"], ["QMATRIX"], ["QSECTION", "OBJ"], ["QCMATRIX", "OBJ"])
        if words:
            self.header(*words)
            self.pairs(one, [(one, 2), (other, 0.5)])
            self.pairs(other, [(one, 0.5)] * words[0].endswith("MATRIX") + [(other, 3)])


def by_highs(path):
    highs = highspy.Highs()
    highs.silent()
    assert highs.readModel(str(path)) != highspy.HighsStatus.kError
    model = highs.getModel()
    lp, size = model.lp_, model.lp_.num_col_

    def dense(matrix, height):
        return sparse.csc_array((matrix.value_, matrix.index_, matrix.start_), (height, size))

    triangle = (
        dense(model.hessian_, size).toarray() if model.hessian_.dim_ else np.zeros((size,) * 2)
    )
    return {
        "sign": int(lp.sense_), "constant": lp.offset_, "cost": lp.col_cost_,
        "matrix": dense(lp.a_matrix_, lp.num_row_).toarray(), "quadratic": triangle.T,
        "bounds": [lp.col_lower_, lp.col_upper_], "rows": [lp.row_lower_, lp.row_upper_],
        "kinds": [int(kind) for kind in lp.integrality_] or [0] * size,
    }  # fmt: skip


def by_stochalm(path):
    core = Source(path, "core", path.read_text().split("\n")).parsed(read_core)
    columns = range(len(core.columns))
    rows = [row for row, kind in enumerate(core.row_types) if kind != "N"]

    def limits(row):
        side, width, kind = core.rhs.get(row, 0), core.range_of(row), core.row_types[row]
        return sorted([side, side + {"L": -abs(width), "G": abs(width), "E": width}[kind]])

    def table(entries, rows):
        return [[entries.get((row, column), 0) for column in columns] for row in rows]

    return {
        "sign": core.sign, "constant": -core.rhs.get(core.objective, 0),
        "cost": table(core.matrix, [core.objective])[0], "matrix": table(core.matrix, rows),
        "quadratic": table(core.quadratic, columns),
        "bounds": [[core.lower.get(c, 0) for c in columns],
                   [core.upper.get(c, np.inf) for c in columns]],
        "rows": np.transpose([limits(row) for row in rows]),
        "kinds": [(c in core.integer) + 2 * (c in core.semicontinuous) for c in columns],
    }  # fmt: skip


def require_agreement(path):
    theirs, ours = by_highs(path), by_stochalm(path)
    for key, value in theirs.items():
        np.testing.assert_allclose(
            ours[key], value, rtol=1e-12, err_msg=f"{key}\n{path.read_text()}"
        )


def test_any_spelling_is_read_as_highs_reads_it(tmp_path):
    for seed in range(200):
        (path := tmp_path / f"{seed}.mps").write_text(Spelling(seed).text())
        require_agreement(path)


def test_what_highs_writes(tmp_path):
    highs = highspy.Highs()
    highs.silent()
    for seed in range(40):
        (tmp_path / "given.mps").write_text(Spelling(seed).text())
        highs.readModel(str(tmp_path / "given.mps"))
        highs.writeModel(str(path := tmp_path / f"{seed}.mps"))
        require_agreement(path)


@pytest.mark.parametrize("labels", [True, False])
def test_what_pyomo_writes(tmp_path, labels):
    m = pyo.ConcreteModel(name="a model 2")
    m.x = pyo.Var(["a b", "c"], bounds=(None, 4))
    m.n, m.on = pyo.Var(within=pyo.Integers), pyo.Var(within=pyo.Binary)
    m.range = pyo.Constraint(expr=(1, m.x["c"] + m.n - m.on, 3))
    m.gain = pyo.Objective(expr=7 + m.n - (m.x["a b"] - m.x["c"]) ** 2, sense=pyo.maximize)
    m.write(str(path := tmp_path / "m.mps"), io_options={"symbolic_solver_labels": labels})
    require_agreement(path)


def test_pyomo_once_wrote_both_triangles_under_quadobj(tmp_path):
    # x^2 + xy + y^2 - 4x - 5y is least at (1, 2).
    core = (
        "* Source:     Pyomo MPS Writer\nNAME\nROWS\n N OBJ\nCOLUMNS\n X OBJ -4\n Y OBJ -5\n"
        "QUADOBJ\n X X 2\n X Y 1\n Y X 1\n Y Y 2\nENDATA\n"
    )
    program = read(tmp_path, core, "TIME\nPERIODS\n X OBJ NOW\nENDATA", stoch_of())
    assert program.solve().objective == pytest.approx(-7)


@pytest.mark.parametrize(
    ("top", "sense", "remark"),
    [
        ("*SENSE:Maximize", "max", "maximised, as the comment *SENSE:Maximize says"),
        (" * sense: max", "max", "maximised"),
        ("*SENSE:Minimize", "min", None),
        ("* the sense: maximum care", "min", None),
        ("OBJSENSE\n MAX", "max", None),
        ("*SENSE:Maximize\nOBJSENSE\n MIN", "min", "OBJSENSE overrules"),
    ],
)
def test_the_sense_as_pulp_states_it(tmp_path, caplog, top, sense, remark):
    assert read(tmp_path, f"{top}\n{CORE}").sense == sense
    assert remark in caplog.text if remark else not caplog.text


@pytest.mark.parametrize(
    ("bounds", "objective", "remark"),
    [
        ([" UP B UNUSED 1"], OPTIMUM, '"UNUSED" is not under COLUMNS'),
        ([" UP B BUY 5", " UP B BUY 10"], -20, "the later one holds"),
    ],
)
def test_bounds_on_which_readers_differ_get_a_note(tmp_path, bounds, objective, remark):
    result = read(tmp_path, with_sections("BOUNDS", *bounds)).solve()
    assert result.objective == pytest.approx(objective)
    assert remark in result.notes[0]


@pytest.mark.parametrize("margin", [" ", "\t", "     "])
@pytest.mark.parametrize("name", ["BUY ", "TIME", "B Y "])
def test_all_three_files_may_be_shifted(tmp_path, margin, name):
    texts = [f"*a remark\n{text}".replace("BUY ", name) for text in (CORE, TIME, STOCH)]
    texts = ["".join(margin + line for line in text.splitlines(True)) for text in texts]
    (tmp_path / "all.smps").write_text("".join(texts))
    for program in (read(tmp_path, *texts), stochalm.read_smps(tmp_path / "all.smps")):
        assert program.solve().root == pytest.approx({name.strip(): 20})


SCENARIOS = "STOCH\nSCENARIOS\n" + "".join(
    f" SC S{demand} ROOT {chance} LATER\n RHS DEMAND {demand}\n SELL COST -3.0\n"
    for demand, chance in ((10, 0.2), (20, 0.5), (40, 0.299), (45, 0.001))
)
EXPLICIT = (
    "TIME\nPERIODS EXPLICIT\n TODAY\n LATER\nROWS\n BUDGET TODAY\n STOCK LATER\n DEMAND LATER\n"
    "COLUMNS\n BUY TODAY\n SELL LATER\n"
)


@pytest.mark.parametrize(
    ("role", "text", "is_provable"),
    [
        ("stoch", SCENARIOS, True),
        ("time", EXPLICIT, True),
        ("time", TIME.removesuffix("ENDATA\n"), True),
        ("stoch", STOCH.removesuffix("ENDATA\n"), False),
        ("core", CORE.removesuffix("ENDATA\n"), False),
    ],
    ids=range(5),
)
def test_without_endata_only_a_complete_file_is_read(tmp_path, role, text, is_provable):
    for length in range(len(text) + (not is_provable)):
        with pytest.raises(stochalm.InputError, match=r"truncated|before any section"):
            read(tmp_path, **{role: text[:length]})
    result = read(tmp_path, **{role: text + "ENDATA" * (not is_provable)}).solve()
    assert result.objective == pytest.approx(OPTIMUM)
    assert ("ENDATA is missing" in result.notes[0]) == is_provable
