import pytest

from stochalm import InputError
from stochalm.base._parameters import ParameterError
from stochalm.formats.tables._toml import read_toml

TEXT = '''# size = 1
name = """
size = 2
"""
size = 3
[market]
size = [
  [1, 2],
  [3, 4],
]
inline = { a = 1 }

[[limits]]
max = 1
[[limits]]
max = 2'''


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("ending", ["\n", "\r\n"])
def test_the_line_of_each_key(tmp_path, encoding, ending):
    (tmp_path / "a.toml").write_bytes(TEXT.replace("\n", ending).encode(encoding))
    file = read_toml(tmp_path / "a.toml")
    lines = {
        ("name",): 2,
        ("size",): 5,
        ("market", "size", 1, 0): 7,
        ("market", "inline", "a"): 11,
        ("market", "absent"): 6,
        ("limits", 1, "max"): 16,
        ("absent",): None,
    }
    assert {key: file.line_of(key) for key in lines} == lines
    message = r"a\.toml, line 7: market\.size\[1\]: too large"
    with pytest.raises(InputError, match=message), file.locating("market"):
        raise ParameterError("too large", ("size", 1))


@pytest.mark.parametrize(
    ("line", "remedy"),
    [
        ("b = 7.5%", "as a fraction"),
        ("b = 0,5", "decimal point"),
        ("b = \u201cx\u201d", "straight quotes"),
        ("b = innoalm", "in quotes"),
        ('b = "C:\\Users"', "forward slashes"),
        ("a = 2", "once"),
        ("b = [1,\n2,", "brackets"),
    ],
)
def test_a_syntax_error_has_its_line_and_a_remedy(tmp_path, line, remedy):
    (tmp_path / "a.toml").write_text(f"a = 1\n{line}\n", encoding="utf-8")
    with pytest.raises(InputError, match=rf"a\.toml, line 2: .*{remedy}"):
        read_toml(tmp_path / "a.toml")
