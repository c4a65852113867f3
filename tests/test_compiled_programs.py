import pytest

from tools.compile_p4 import ROOT, programs, source_hash


@pytest.mark.parametrize("program", programs(), ids=lambda path: str(path.relative_to(ROOT)))
def test_the_compiled_program_is_not_stale(program):
    recorded = (program.parent / "compiled" / "sources.sha256").read_text().strip()

    assert recorded == source_hash(program), "the sources have changed; run `make p4`"


def test_the_hash_covers_included_files(tmp_path):
    (tmp_path / "main.p4").write_text('#include "part.p4"\n')
    (tmp_path / "part.p4").write_text("const bit<8> A = 1;\n")
    before = source_hash(tmp_path / "main.p4")

    (tmp_path / "part.p4").write_text("const bit<8> A = 2;\n")

    assert source_hash(tmp_path / "main.p4") != before
