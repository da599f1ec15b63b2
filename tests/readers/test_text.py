import pytest
from hypothesis import given
from hypothesis import strategies as st

from readers import limits
from readers.errors import InputError
from readers.formats import read_table
from readers.graphs import read_graph
from readers.tables.records import read_owners, read_records
from readers.text import read_text

TEXT = 'name = "Zürich"\nseed = 1\n'


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r", "\r\r\n"])
def test_encodings_and_line_ends(write, encoding, newline):
    assert read_text(write(TEXT.replace("\n", newline).encode(encoding))) == TEXT


@pytest.mark.parametrize(
    ("label", "encoding"), [("Москва", "cp1251"), ("北京", "gbk"), ("東京", "shift_jis"), ("Wrocław", "cp1250")]
)
def test_other_code_pages_need_the_option(read, label, encoding):
    data = f"link,a,b\n{label},1,2\n".encode(encoding)
    guessed = read(data)
    assert guessed.values.tolist() == [[1, 2]] and "if labels look wrong, set data.encoding" in guessed.note
    assert read(data, encoding=encoding).row_labels == (label,)


@pytest.mark.parametrize("end", ["", "\n"], ids=["even length", "odd length"])
@pytest.mark.parametrize(("label", "encoding"), [("Zürich", "cp850"), ("Piešťany", "cp1250")])
def test_a_code_page_that_cannot_be_windows_1252_is_not_taken_for_utf_16(read, label, encoding, end):
    with pytest.raises(InputError, match=r"set data\.encoding"):
        read(f"link,a,b\n{label},1,2\n{end}".encode(encoding))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be", "cp1252"])
@given(st.lists(st.text("aZ1 éüÅØß€°µ\u2013", max_size=8), min_size=1, max_size=5))
def test_short_texts_are_not_taken_for_another_encoding(tmp_path_factory, encoding, labels):
    text = "link,a\n" + "".join(f"{label},1\n" for label in labels) + "Genève,2\n"
    (path := tmp_path_factory.getbasetemp() / "short.csv").write_bytes(text.encode(encoding))
    assert read_text(path) == text


@pytest.mark.parametrize("label", ["Москва", "北京", "Αθήνα"])
def test_utf_8_in_any_script(read, label):
    assert read(f"link,a,b\n{label},1,2\n").row_labels == (label,)


def test_a_byte_order_mark_outranks_the_option(write):
    assert read_text(write(TEXT.encode("utf-8-sig")), "cp1250") == TEXT


def test_a_guessed_code_page_is_reported(read):
    assert "cp1252" in read("link,a,b\nGenève,1,2\n".encode("cp1252")).note


def test_a_wrong_encoding_is_refused(write):
    with pytest.raises(InputError, match="not a known text encoding"):
        read_text(write("a"), "latin-99")
    with pytest.raises(InputError, match="not valid ascii"):
        read_text(write(TEXT), "ascii")


@pytest.mark.parametrize("reader", [read_text, read_table, read_graph, read_owners, read_records])
def test_what_is_not_a_text_file(reader, write, tmp_path):
    for path, cause in [
        (tmp_path / "absent.csv", "does not exist"),
        (tmp_path, "is a folder"),
        (write("", "empty.csv"), "is empty"),
        (write("\ufeff \n\n", "blank.csv"), "is empty"),
        (write(bytes(range(256)), "binary.csv"), "is binary"),
    ]:
        with pytest.raises(InputError, match=cause):
            reader(path)


@pytest.mark.parametrize(
    ("start", "cause"),
    [(b"RRD\0", "rrdtool fetch"), (b"\xd0\xcf\x11\xe0", r"old \.xls"), (b"%%MatrixMarket matrix", "mmread")],
)
def test_other_formats_are_named(read, start, cause):
    with pytest.raises(InputError, match=cause):
        read(start + bytes(20))


def test_size_limits(write, read, monkeypatch):
    path = write("1,2\n")
    with path.open("r+b") as file:
        file.truncate(limits.MAX_TEXT_BYTES + 1)
    with pytest.raises(InputError, match="over the limit of 512 MiB"):
        read_table(path)
    monkeypatch.setattr(limits, "MAX_TEXT_CELLS", 5)
    for text in ("5,2,3\n4,5,6\n", "5 2 3\n4 5 6\n", "  5   2   3\n  4   5   6\n", "5  2  3\n4  5  6\n"):
        with pytest.raises(InputError, match="more cells than the limit"):
            read(text)
