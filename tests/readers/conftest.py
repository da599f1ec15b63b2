import pytest

from readers.errors import InputError
from readers.formats import read_table
from readers.table import ReadOptions
from tests.readers.ways_in import assert_a_feed_reads_the_same, assert_the_advice_helps


@pytest.fixture
def write(tmp_path):
    def write(content, name="table.csv"):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return write


@pytest.fixture
def read(write):
    def read(content, *, as_a_feed=True, **settings):
        """A feed differs where only the whole of a column of whole numbers shows whether they are ids."""
        path, options = write(content), ReadOptions(**settings)
        try:
            table = read_table(path, options)
        except InputError as refusal:
            assert_the_advice_helps(path, options, str(refusal))
            raise
        if as_a_feed:
            assert_a_feed_reads_the_same(path, options, table)
        return table

    return read
