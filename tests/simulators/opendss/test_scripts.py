from pathlib import Path

import dss
import numpy as np
import pytest
from simulators.opendss.plain_opendss import BASES, SMALL, distance, plain, solved

from pp_unbalanced_ems.errors import EmsWarning, InputError
from pp_unbalanced_ems.simulators.opendss import OpenDSS


def write(folder, files):
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(text if isinstance(text, bytes) else text.encode())
    return folder / next(iter(files))


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_windows_paths_in_any_letter_case_are_found_in_a_folder_with_spaces_and_accents(tmp_path):
    folder = tmp_path / "Réseau de Zürich (2024)"
    master = write(
        folder,
        {
            "Master.dss": 'Compile "PARTS\\the circuit.DSS"\r\nRedirect ..\\shapes\r\nBuscoords ..\\DATA\\xy.CSV',
            "parts/The Circuit.dss": SMALL + BASES,
            "Shapes.dss": "new loadshape.a npts=2 interval=1 mult=(file=.\\data\\Day.csv, col=2) ! not file=old.csv\n"
            "var @name=DATA\\DAY.CSV\nnew loadshape.b npts=2 interval=1\n~ csvfile = @name\n"
            "new loadshape.c npts=2 interval=1 mult=[file='data\\one two.txt']\nload.one.daily=a",
            "Data/day.csv": "3,0.25\n4,0.75\n",
            "Data/One Two.txt": "1\n2\n",
            "Data/XY.csv": "a,1,2\n",
        },
    )
    before = contents(folder)
    simulator = OpenDSS(master)
    columns = simulator.profiles(None, None).columns
    assert {name: column.values.tolist() for name, column in columns.items()} == {
        "a": [0.25, 0.75],
        "b": [3, 4],
        "c": [1, 2],
    }
    assert simulator.coordinates == {"a": (1, 2)}
    assert contents(folder) == before


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_scripts_are_read_in_any_usual_encoding(tmp_path, encoding):
    text = (
        SMALL.lstrip() + "/* ancien\nnew line.gone bus1=b bus2=gone\n*/\nnew line.l3 bus1=b bus2=genève // été" + BASES
    )
    simulator = OpenDSS(write(tmp_path, {"c.dss": text.encode(encoding)}))
    assert list(simulator.feeder.nodes.by_bus) == ["src", "a", "b", "genève"]
    assert distance(simulator.feeder, *simulator.power_flows()) < 1e-8


def test_reports_and_shell_commands_leave_no_trace(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    noise = f"""
        set datapath="{tmp_path}" demandinterval=true log=yes editor=nothing
        new energymeter.m line.l1 1
        new loadshape.s npts=2 mult=[1 2] action=dblsave
        new generator.g bus1=b kw=1 debugtrace=yes
        solve mode=daily number=2
        Show Voltages LN Nodes
        sho powers
        plot profile
        export voltages "{tmp_path / "out.csv"}"
        save circuit dir="{tmp_path / "saved"}"
        cd "C:\\Users\\nobody"
        closedi
        doscmd echo > "{tmp_path / "shell.txt"}"
    """
    master = write(tmp_path, {"c.dss": SMALL + BASES + noise})
    switches = dss.DSS.AllowChangeDir, dss.DSS.AllowEditor
    with pytest.warns(EmsWarning, match=r"c\.dss, line 23: the shell command is not run"):
        simulator = OpenDSS(master)
    assert distance(simulator.feeder, *simulator.power_flows()) < 1e-8
    assert list(tmp_path.iterdir()) == [master]
    assert Path.cwd() == tmp_path
    assert (dss.DSS.AllowChangeDir, dss.DSS.AllowEditor) == switches


def test_a_base_frequency_set_after_the_circuit_works_as_on_a_second_compile_and_does_not_linger(tmp_path, small):
    first, rest = SMALL.strip().split("\n", 1)
    with pytest.warns(EmsWarning, match="line 2: 50 Hz is taken for the whole circuit"):
        simulator = OpenDSS(write(tmp_path, {"c.dss": f"{first}\nset defaultbasefreq=50\n{rest}{BASES}"}))
    with plain("set defaultbasefrequency=50", SMALL, BASES) as engine:
        assert np.abs(simulator.power_flows()[0] - solved(engine, simulator.feeder.nodes)).max() < 1e-8
    later = small("new capacitor.c bus1=b cuf=9 kv=12.47")
    with plain(SMALL, "new capacitor.c bus1=b cuf=9 kv=12.47", BASES) as engine:
        assert np.abs(later.power_flows()[0] - solved(engine, later.feeder.nodes)).max() < 1e-8


def test_a_second_definition_edits_the_first(small):
    with pytest.warns(EmsWarning, match="line 7.*Duplicate"):
        simulator = small("new load.three kw=90 kvar=0")
    assert simulator.feeder.loads.power_pu.real.sum() == pytest.approx(0.39)


@pytest.mark.parametrize(
    ("files", "message"),
    [
        ({"c.dss": "redirect line.dss", "lines.dss": ""}, r'c\.dss, line 1: there is no file "line.dss".*"lines.dss"'),
        ({"c.dss": SMALL + "redirect p.dss", "p.dss": "\nnew line.x colour=red"}, r"p\.dss, line 2: OpenDSS.*colour"),
        ({"c.dss": "redirect p.dss", "p.dss": "redirect C.dss"}, "redirects to itself"),
        ({"c.dss": "new linecode.a r1=1"}, "defines no circuit|circuit first"),
        ({"c.dss": "! nothing"}, "defines no circuit"),
        ({"c.dss": b"PK\x03\x04\x00\x00x"}, "not a text file"),
        ({"c.dss": SMALL + "new generator.g bus1=b usermodel=model.dll"}, "would load a program library"),
    ],
)
def test_a_broken_script_gets_a_message_with_its_place(tmp_path, files, message):
    with pytest.raises(InputError, match=message):
        OpenDSS(write(tmp_path, files))


def test_missing_coordinates_are_only_a_warning(small):
    with pytest.warns(EmsWarning, match="no coordinates"):
        assert small(after="buscoords lost.csv").coordinates == {}


def test_a_path_on_the_authors_machine_is_found_beside_the_script_with_a_warning(tmp_path):
    master = write(tmp_path, {"run.dss": "compile (C:\\Users\\Me\\Model\\c.dss)", "model/c.dss": SMALL + BASES})
    with pytest.warns(EmsWarning, match="on another machine"):
        assert list(OpenDSS(master).feeder.nodes.by_bus) == ["src", "a", "b"]


def test_stray_nul_bytes_between_words_and_in_comments_are_blanks(tmp_path):
    extra = "\0\r\nnew load.x bus1=b\0 kw=7 ! a\0b\n~ kvar=0 conn=wye\0\r\n"
    simulator = OpenDSS(write(tmp_path, {"c.dss": SMALL + extra + BASES + "\0\0\0"}))
    assert simulator.feeder.loads.power_pu.real.sum() == pytest.approx(1.207)


@pytest.mark.parametrize("text", [(SMALL + "new load.x bus1=b kw=7\x0000").encode(), SMALL.encode("utf-16-le")])
def test_a_nul_byte_inside_a_word_is_refused_with_its_line(tmp_path, text):
    with pytest.raises(InputError, match=r"not a text file.*line [27]"):
        OpenDSS(write(tmp_path, {"c.dss": text}))


BATTERY = "new storage.s bus1=b kwrated=50 kwhrated=200 %stored=90 %idlingkw=0 %effdischarge=100 state=discharging"


def test_a_script_that_moves_a_batterys_charge_says_from_what_to_what(small):
    with pytest.warns(EmsWarning, match=r"line 10: .*storage\.s from 90 % to 40 %"):
        simulator = small(BATTERY, after="solve mode=daily number=1\nsol")
    assert simulator.units[0].device.soc_initial == pytest.approx(0.4, abs=1e-4)  # OpenDSS's tolerance


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("after", ["solve", "solve mode=daily number=1\nstorage.s.%stored=90"])
def test_a_charge_that_the_script_leaves_as_it_gave_it_is_no_warning(small, after):
    assert small(BATTERY, after=after).units[0].device.soc_initial == pytest.approx(0.9)


def test_a_curve_may_be_given_as_pairs_of_points(small):
    simulator = small("new xycurve.heat points=[0 1, 100 0.6]", "new pvsystem.p bus1=b p-tcurve=heat temperature=50")
    assert simulator.units[0].device.available == pytest.approx(0.8)
