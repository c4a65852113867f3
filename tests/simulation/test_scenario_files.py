import gzip
import json

import pytest

from p4delegate.errors import InputError
from p4delegate_testbed.simulation.scenarios.scenario import read_scenario
from tests.support import live

HEADER = "start_s,end_s,src,dst,bits_per_s,path\n"
CLEAN = HEADER + "0.5,4.25,h1,h2,50000,s1\n1,2,h2,h1,7,s1\n"


@pytest.fixture
def read(tmp_path):
    topology = live.network([("s1", "s2"), ("s2", "s3")]).to_json()
    (tmp_path / "topology.json").write_text(json.dumps(topology))

    def read_flows(data):
        (tmp_path / "flows.csv").write_bytes(data if isinstance(data, bytes) else data.encode())
        return read_scenario(tmp_path)

    return read_flows


@pytest.mark.parametrize(
    "data",
    [
        gzip.compress(CLEAN.encode(), mtime=0),
        CLEAN.encode("utf-8-sig"),
        CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
        CLEAN.replace(",", ";").replace(".", ","),
        "My flows,,\n,,\n" + CLEAN.replace(HEADER, HEADER.title().replace("_", " ")) + ",,,,,\n\n",
        CLEAN.replace("50000", "5E+04").replace("h1", '"h1"').replace(",", ", "),
    ],
    ids=["gzip", "bom", "unicode text", "semicolons", "title and empty rows", "quotes and spaces"],
)
def test_a_file_as_a_spreadsheet_saves_it_reads_the_same(read, data):
    scenario = read(data)

    columns = scenario.start, scenario.end, scenario.bits_per_s, scenario.source
    assert [column.tolist() for column in columns] == [[0.5, 1], [4.25, 2], [50000, 7], [0, 1]]


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (CLEAN + "\n3,2,h1,h2,7,s1\n", "row 5: end_s is not after start_s"),
        (CLEAN + "1,soon,h1,h2,7,s1\n", "row 4: end_s: 'soon' is not a plain number"),
        (CLEAN + '1,2,h1,h2,"50,000",s1\n', "row 4: bits_per_s: '50,000' is not a plain number"),
        (CLEAN + "1,2,h1,h9,7,s1\n", "row 4: dst: 'h9' is not a host"),
        (CLEAN + "1,2,h1,h2,7,s1 s3\n", "row 4: path: no link joins s1 to s3"),
        (CLEAN + "1,2,h1,h2,7,s1 s2\n", "row 4: path does not end at the switch of dst"),
        (CLEAN + "1,5,2,5,h1,h2,7,s1\n", "row 4: more cells than the header"),
        (CLEAN.replace(",", ";") + "1,5;2;h1;h2;7;s1\n", "row 2: start_s: '0.5': the file mixes"),
        (CLEAN.replace("src", "from"), "no header row names the columns src"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-9], "damaged gzip data"),
        (HEADER, "there are no flows"),
    ],
)
def test_a_malformed_file_gets_its_name_the_row_and_the_cause(read, data, message):
    with pytest.raises(InputError) as error:
        read(data)

    assert f"flows.csv: {message}" in str(error.value)
