import gzip
import re

import numpy as np
import pytest

import stochalm
from stochalm.algebra.form._extensive import ExtensiveForm
from stochalm.program import problem_of
from tests.formats.smps.problems import (
    CORE,
    STOCH,
    TIME,
    RandomProblem,
    read,
    stoch_of,
    with_sections,
    write,
)
from tests.support import slow

TWO = ["SCENARIOS", " SC A ROOT .5 TODAY", " SC B A .5 LATER"]
EXPLICIT = "TIME\nPERIODS EXPLICIT\n TODAY\n LATER\nROWS\n BUDGET TODAY\n STOCK LATER\n"

CORES = [
    ("", 1, "without ENDATA"),
    (CORE[:-20], 13, "truncated"),
    ("NAME\nROWS\n N COST\nENDATA", 2, "no columns"),
    (" X COST 1\n" + CORE[CORE.index("ROWS") :], 1, "before any section"),
    (CORE.removesuffix("ENDATA\n"), 13, "truncated.*add a line ENDATA"),
    (TIME, 1, "TIME belongs in a time file"),
    (CORE.replace("ROWS\n", ""), 2, "below NAME"),
    (CORE.replace(" L  STOCK", " Q  STOCK"), 5, "N, L, G or E"),
    (CORE.replace(" L  STOCK", " L  BUDGET"), 5, 'two rows "BUDGET"'),
    (CORE.replace("STOCK     -1", "STOKC     -1"), 9, 'no row "STOKC"; did you mean "STOCK"'),
    (CORE.replace("STOCK     -1", "STOCK"), 9, "does not fit"),
    (CORE.replace("STOCK     -1", "COST      -1"), 9, "second entry"),
    *[(CORE.replace("-1", text), 9, "not a number") for text in ("1,5", "nan", "1_0")],
    (CORE.replace("-1", "1e30"), 9, "too large"),
    (CORE.replace("SELL      DEMAND", "SELL      BUDGET"), 11, "of the later period"),
    (CORE.replace("RHS\n", " S 'MARKER' 'SOSORG'\nRHS\n"), 12, "SOSORG"),
    (CORE.replace("100", "-1e30"), 13, "right-hand side -inf"),
    (with_sections(" RHS STOCK"), 14, "no row"),
    (with_sections(" RHS DEMAND 11"), 14, "two values"),
    *[(with_sections(name), 14, f"section {name}") for name in ("SOS", "INDICATORS", "NOVEL")],
    (with_sections("QCMATRIX STOCK", " BUY BUY 1"), 14, "QCMATRIX for the row"),
    (with_sections("QSECTION STOCK", " BUY BUY 1"), 14, "QSECTION for the row"),
    (with_sections("QMATRIX", " BUY SELL 1"), 15, "across the diagonal"),
    (with_sections("QUADOBJ", " BUY SELL 1", " SELL BUY 1"), 16, "second entry"),
    (with_sections("OBJSENSE", " UP"), 15, "MIN or MAX"),
    (with_sections("OBJSENSE MAX", " MIN"), 15, "both MIN and MAX"),
    (CORE.replace("ROWS", " MAX\nROWS"), 2, "below NAME"),
    (CORE.replace("ROWS", "OBJSENCE\n MAX\nROWS"), 2, "section OBJSENCE"),
    (with_sections("OBJNAME STOCK"), 14, "name an N row"),
    (with_sections("BOUNDS", " XX B BUY 1"), 15, 'type of bound "XX"'),
    (with_sections("BOUNDS", " UP B BYE 1"), 15, 'no column "BYE"'),
    (with_sections("BOUNDS", " LO B BUY 1e30"), 15, "no value meets"),
    (with_sections("BOUNDS", " SC B BUY 1e30"), 15, "semi-continuous"),
    (CORE + "QUADOBJ\n BUY BUY 1\nENDATA\n", 15, "QUADOBJ comes after ENDATA"),
]
TIMES = [
    ("TIME\nENDATA", 1, "no periods"),
    (TIME[: TIME.index("    SELL")], 3, "truncated"),
    (TIME.replace("SELL", "SALE"), 4, 'no column "SALE"'),
    (TIME.replace("STOCK ", "STORE "), 4, 'no row "STORE"'),
    (TIME.replace("LATER", "TODAY"), 4, "two periods"),
    (TIME.replace("BUDGET", "DEMAND"), 4, "in order of time"),
    (EXPLICIT + "ENDATA", 5, 'row "DEMAND" has no period'),
    (EXPLICIT + " DEMAND NEVER\nENDATA", 8, 'no period "NEVER"'),
    (EXPLICIT + " STOCK TODAY\nENDATA", 8, "has two periods"),
]
STOCHS = [
    (STOCH[:-30], 5, "truncated"),
    *[(stoch_of(name), 2, f"section {name} ") for name in ("CHANCE", "ICC", "SIMPLE", "NODES")],
    *[(stoch_of(name), 2, f"section {name} is") for name in ("BLOCKS LINTR", "INDEP SUB")],
    (STOCH.replace("DISCRETE", "DISCRETE DIVIDE"), 2, "DIVIDE is not supported"),
    (STOCH.replace("DEMAND    20", "DEMND     20"), 4, 'no row "DEMND"'),
    (STOCH.replace("RHS ", "SEL "), 3, 'no column or right-hand side "SEL"; did you mean "SELL"'),
    (STOCH.replace("LATER", "NEVER"), 3, 'no period "NEVER"'),
    (STOCH.replace("0.5", "0.49"), 3, '"DEMAND" sum to 0.99'),
    (STOCH.replace("0.5", "-0.5"), 4, "from 0 to 1"),
    (STOCH.replace("LATER", "TODAY"), 3, "random in the first period"),
    (STOCH.replace("DEMAND", "BUDGET"), 3, "becomes known only in"),
    (STOCH.replace("40", "-1e30"), 3, "comes out as -inf"),
    (with_sections("BLOCKS", " BL B LATER 1", " RHS DEMAND 5", core=STOCH), 7, "already random"),
    (stoch_of("INDEP NORMAL", " RHS DEMAND 5 1"), 3, "NORMAL is continuous.*--sample N"),
    (stoch_of("INDEP NORMAL", " RHS DEMAND 5 -1"), 3, "a variance of 0 or more"),
    (stoch_of("INDEP", " SELL BUDGET 1 1"), 3, "of the later period"),
    (stoch_of("INDEP", " UI BND SELL 1 1"), 3, "declare integers in the core"),
    (stoch_of("BLOCKS", " RHS DEMAND 5"), 3, "a line BL first"),
    (stoch_of("BLOCKS", " BL B LATER .5"), 3, 'block "B" sum to 0.5'),
    (stoch_of("BLOCKS", " BL B LATER 1", " RHS DEMAND 5 DEMAND 6"), 4, "two values"),
    (stoch_of("SCENARIOS", " RHS DEMAND 5"), 3, "a line SC first"),
    (stoch_of(*TWO[:2]), 3, "scenarios sum to 0.5"),
    (stoch_of(*TWO[:2], " SC A A .5 LATER"), 4, 'two scenarios "A"'),
    (stoch_of(*TWO[:2], " SC B C .5 LATER"), 4, 'no scenario "C"'),
    (stoch_of(*TWO, " RHS DEMAND 5", " RHS DEMAND 6"), 5, "two values"),
    (stoch_of(*TWO, " BUY COST 2"), 5, '"B" differs in the cost of "BUY"'),
    (stoch_of(*TWO[:2], " BUY COST 2", " SC B ROOT .5 TODAY"), 5, '"B" differs in the cost'),
    (stoch_of("SCENARIOS MULTIPLY", *TWO[1:], " UP BND SELL 0"), 5, "undefined"),
]
CASES = [
    pytest.param(role, text, line, cause, id=f"{role}-{number}")
    for role, cases in (("core", CORES), ("time", TIMES), ("stoch", STOCHS))
    for number, (text, line, cause) in enumerate(cases)
]


@pytest.mark.parametrize(("role", "text", "line", "cause"), CASES)
def test_a_fault_gets_its_file_line_and_cause(tmp_path, role, text, line, cause):
    with pytest.raises(stochalm.InputError, match=rf"news\.{role[:3]}, line {line}: .*{cause}"):
        read(tmp_path, **{role: text})


def test_a_fault_in_fixed_layout_is_named_and_not_the_blanks(tmp_path):
    core = CORE.replace("BUDGET", "BUD ET").replace("-3", "-x")
    with pytest.raises(stochalm.InputError, match='line 10: "-x" is not a number'):
        read(tmp_path, core)


def test_a_scenario_cannot_differ_before_it_branches(tmp_path):
    core, time, _ = RandomProblem(np.random.default_rng(0), []).files()
    stoch = stoch_of("SCENARIOS", " SC A ROOT .5 P0", " SC B A .5 P2", " RHS R10 0.123")
    with pytest.raises(stochalm.InputError, match=r'line 5: .*shares period "P1"'):
        read(tmp_path, core, time, stoch)


@pytest.mark.parametrize(("laws", "count"), [(30, "1,073,741,824"), (20_000, r"about 4\.0e6020")])
def test_a_tree_is_counted_before_it_is_built(tmp_path, laws, count):
    lines = ["INDEP DISCRETE ADD", " RHS DEMAND 0 .5", " RHS DEMAND 1 .5"] * laws
    with pytest.raises(stochalm.InputError, match=f"{count} scenarios.*--sample N"):
        read(tmp_path, stoch=stoch_of(*lines))
    assert read(tmp_path, stoch=stoch_of(*lines[:90]), sample=9).tree.scenarios == 9


def test_a_sample_is_counted_too(tmp_path):
    with pytest.raises(stochalm.InputError, match="past the limit"):
        read(tmp_path, sample=10**400)
    wide = CORE.replace("RHS\n", "".join(f" X{n} COST 1\n" for n in range(100)) + "RHS\n")
    with pytest.raises(stochalm.InputError, match="rows and columns, past the limit"):
        read(tmp_path, wide, sample=9_000_000)


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.smps", b"news.cor\nnews.tim\n", "line 2: this lists 2 files"),
        ("a.smps", b"news.cor\nnew.tim\nnews.sto", 'line 2: there is no file.*mean "news.tim"'),
        ("a.smps", CORE.encode(), "only one part"),
        ("a.smps", (CORE + TIME + STOCH[:-7]).encode(), "line 24: .*truncated"),
        ("new.cor", CORE.encode(), r"no time file beside it.*news\.tim.*three paths"),
        ("news.mps", gzip.compress(CORE.encode())[:-30], "truncated or damaged"),
        ("news.mps", bytes(range(256)), "not a text file"),
    ],
    ids=range(7),
)
def test_files_that_cannot_be_opened(tmp_path, name, content, message):
    write(tmp_path)
    (tmp_path / name).write_bytes(content)
    with pytest.raises(stochalm.InputError, match=f"{name}.*{message}"):
        stochalm.read_smps(tmp_path / name)


WORDS = re.findall(
    r"\S+",
    "0 -0 1 -1 1e30 -1e30 1e19 1e-320 nan inf 1e999 N E RHS RNG OBJ BND UP FX FR MI BV SC SI BL "
    "ROOT 'MARKER' 'INTORG' P0 P3 ADD MULTIPLY NORMAL LOGNORM GAMMA BETA UNIFORM EXPLICIT ENDATA "
    "ROWS COLUMNS BOUNDS RANGES QUADOBJ QSECTION OBJSENSE OBJNAME INDEP BLOCKS SCENARIOS $ * \0 é",
)


def mutated(rng, text):
    lines = text.split("\n")
    at, other = rng.integers(len(lines), size=2)
    words = re.split(r"( +)", lines[at])
    place = 2 * rng.integers((len(words) + 1) // 2)
    match rng.integers(9):
        case 0:
            del lines[at]
        case 1:
            lines.insert(at, lines[other])
        case 2:
            lines[at], lines[other] = lines[other], lines[at]
        case 3:
            return text[: rng.integers(len(text) + 1)]
        case 4:
            del lines[min(at, other) : max(at, other)]
        case 5:
            lines.insert(at, WORDS[rng.integers(len(WORDS))])
        case choice:
            pool = [WORDS, ["", *text.split()], ["", f"{words[place]} 1"]][choice - 6]
            words[place] = pool[rng.integers(len(pool))]
            lines[at] = "".join(words)
    return "\n".join(lines)


def fuzz(folder, seed, rounds):
    """How many of the mutated problems were read. The others must get an error with a file."""
    rng, count = np.random.default_rng(seed), 0
    rich = with_sections("BOUNDS", " SC B BUY 50", " LO B BUY 2", "QUADOBJ", " SELL SELL 1")
    originals = [
        [rich, TIME, with_sections("INDEP NORMAL ADD", " SELL COST 0 LATER 1", core=STOCH)],
        [CORE, EXPLICIT + " DEMAND LATER\nCOLUMNS\n BUY TODAY\n SELL LATER\nENDATA", STOCH],
        [CORE, TIME, stoch_of(*TWO, " UP BND SELL 5", " SELL COST -2 STOCK 2", " RNG STOCK 9")],
        RandomProblem(rng, ["scenarios", "indep", "blocks"], periods=3).files(),
    ]
    for _ in range(rounds):
        texts = list(originals[rng.integers(len(originals))])
        for which in rng.integers(3, size=rng.integers(1, 3)):
            texts[which] = mutated(rng, texts[which])
        try:
            program = read(folder, *texts, sample=[None, 5][rng.integers(2)])
        except stochalm.InputError as error:
            assert re.match(r".*news\.(cor|tim|sto)(, line \d+)?: .+; .+$", str(error))
            continue
        form = ExtensiveForm.of(problem_of(program).compiled)
        assert np.isfinite([form.offset, *form.cost, *form.matrix.data, *form.hessian.data]).all()
        assert np.all(np.append(form.lower, form.row_lower) < np.inf)
        assert np.all(np.append(form.upper, form.row_upper) > -np.inf)
        count += 1
    return count


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("seed", [0, slow(1), slow(2)])
def test_mutated_files_give_a_program_or_a_clear_error(tmp_path, seed):
    assert 40 < fuzz(tmp_path, seed, 600) < 400
