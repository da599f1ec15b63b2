import numpy as np
import pytest

from scenarios.building import build_dataset, dataset_from_objects
from scenarios.errors import InputError
from scenarios.schema import changed_inputs, dump_scenario, load_scenario


@pytest.fixture(autouse=True)
def readings(campus):
    campus.write_spectrum(campus.spectrum())


def test_readings_may_lie_either_way_or_come_from_memory(campus):
    expected = build_dataset(campus.scenario())
    campus.write("readings.csv", ["MHz", *campus.names], [f"f{k}" for k in range(8)], campus.spectrum().T)
    for data in (build_dataset(campus.scenario()), dataset_from_objects(campus.scenario(), campus.spectrum())):
        np.testing.assert_allclose(data.Y, expected.Y)
        np.testing.assert_allclose(data.R, expected.R)
    assert [expected.network.names[n] for n in expected.owners] == [row.split()[0] for row in expected.row_labels]


def test_unmatched_names_are_reported(campus):
    campus.names = (*campus.names[:-1], "rx 8")
    campus.write_spectrum(campus.spectrum())
    stray, silent = build_dataset(campus.scenario()).warnings
    assert "'rx 8'" in stray
    assert "'rx8'" in silent


def test_a_saved_scenario_watches_the_receivers_file(campus):
    (campus.folder / "saved.toml").write_text(dump_scenario(campus.scenario(), campus.folder))
    campus.write_receivers(gain_db=np.ones(9))
    assert changed_inputs(load_scenario(campus.folder / "saved.toml")) == [str(campus.folder.resolve() / "rx.csv")]
    assert "spectrum" not in dump_scenario(load_scenario("regression"), campus.folder)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("receiver,a,b\nrx0,0,0\nrx1,1,1\n", "needs the columns"),
        ("receiver,x,y\nrx0,0,0\nrx0,1,1\n", "'rx0' twice"),
        ("receiver,x,y\nrx0,0,0\nrx1,far,1\n", "the x of 'rx1' is 'far'"),
        ("receiver,lat,lon\nrx0,0,0\nrx1,111,40\n", "latitude of 'rx1'"),
        ("receiver,x,y\nrx0,3,3\nrx1,3,3\n", "two different places"),
        ("receiver,x,y\na,0,0\nb,1,1\n", "name none of the receivers"),
    ],
)
def test_a_bad_receivers_file_is_refused(campus, text, message):
    (campus.folder / "rx.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        build_dataset(campus.scenario())


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("spectrum.bands=1", "floor_db"),
        ("spectrum.across=times", "floor_db"),
        ("spectrum.compress=0.5", "floor_db"),
        ("spectrum.bands=9", "reads only 8"),
        ("spectrum.transmitters=2", "only to generated data"),
        ("spectrum.receivers=", "needs spectrum.receivers"),
        ("data.observations=", "needs data.observations"),
        ("data.scale_rows=true", "does not apply to a spectrum map"),
        ("network.radius=0.1", "disconnected"),
        ("problem=rpca", 'is problem "lasso"'),
    ],
)
def test_a_setting_that_cannot_work_is_refused(campus, setting, message):
    with pytest.raises(InputError, match=message):
        build_dataset(campus.scenario(setting))


def test_a_dictionary_too_large_is_refused_before_it_is_built():
    with pytest.raises(InputError, match=r"Lower spectrum\.grid"):
        build_dataset(load_scenario("spectrum", ["spectrum.grid=300"]))
