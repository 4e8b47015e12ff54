import numpy as np
import pytest

from boss_asktell import read_table

PLAIN = "x,y\n0.5,-2\n1.25,30\n"


def read(tmp_path, content):
    (tmp_path / "data.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    return np.transpose(list(read_table(tmp_path / "data.csv", ["x", "y"]).values())).tolist()


@pytest.mark.parametrize(
    "content",
    [
        PLAIN,
        PLAIN.encode("utf-8-sig"),
        "  x     y\n  0.5  -0.2D+01\n  1.25 30 \n",
        'x,y,note\n0.5,-2,"two\n\n# lines\n"\n# a "comment\n1.25,30,\n',
        PLAIN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
        "x;y\r0,5;-2\r1,25;30",
        'x,y\n"0,5",-2\n"1,25",30\n',
        "Größe, 2020\n\n Y ,note,X\n-2,é,0.5\n,,\n30,,1.25\n\n".encode("cp1252"),
        '"x","y","note"\n"1",0.5,-2,\n"2",1.25,30,\n',
        '"x","y","note"\n"1",0.5,-2,"a"\n"2",1.25,30,\n',
        '"x" "y" "note"\n"1" 0.5 -2 \n"2" 1.25 30 \n',
        '"x"\t"y"\n"first"\t0.5\t-2\n"second"\t1.25\t30\n',
        "x,y,note\n0.5,-2,,\n1.25,30,,\n",
        "x,y\n0.5,-2\n# 7,7\n1.25,30\n",
        'run,x,y\n"# 1",0.5,-2\n# a comment, with, commas\n2,1.25,30\n',
        'x,y,note\n0.5,-2,six" long\n1.25,30,\n',
        '"  x, y  "\n" m, kg "\n0.5, -2\n1.25, 30\n',
    ],
)
def test_files_as_people_save_them(tmp_path, content):
    assert read(tmp_path, content) == [[0.5, -2], [1.25, 30]]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("a,b\n1,2\n", "no header row names the columns x, y"),
        ("x,y\n", "no rows"),
        ("x,y,X\n1,2,3\n", "two columns"),
        ("x,y\n1,2\n3,\n", "line 3: y is ''"),
        ("x,y\n1,2\n0,5,3\n", "line 3 has 3 fields"),
        ("x;y\n1,234;2\n", "ambiguous"),
        ("x;y\n1.234;2\n", "ambiguous"),
        ("x,y\n#DIV/0!,2\n", "line 2: x is '#DIV/0!'"),
        ("x;y\n1.234,5;2\n", "no thousands separator"),
        ("x,y,note\n1,0.5,2,\n2,1.5,3,\n", "line 2 has one more field"),
        ('x,y,note\n0.5,2,"six inch\n1,3,\n', "line 2 opens a quote"),
        ('x,y,note\n0,1,\n0.5,2,"six\n1,3,ten"\n2,4,\n', "line 3 opens a quote.*line 4"),
        ('x,y,note\n0.5,2,"six\n1\n', "line 2 opens a quote that never ends"),
        ("run,x,y\n# 1,0.5,2\n2,1,3\n", "line 2 may be a row or a comment"),
        ("run;x;y\n# 1;0,5;2\n# 2;1;3\n", "line 2 may be a row or a comment"),
        (b"PK\x03\x04", "Save it as CSV"),
    ],
)
def test_the_cause_of_a_refusal_is_named(tmp_path, content, cause):
    with pytest.raises(ValueError, match=cause):
        read(tmp_path, content)
