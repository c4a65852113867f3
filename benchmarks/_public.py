"""Other people's programs. P4DELEGATE_PROGRAMS names a folder with checkouts of p4lang/tutorials,
byllyfish/finsy and opennetworkinglab/onos, called `tutorials`, `finsy` and `onos`."""

import os
import tempfile
from pathlib import Path

from p4delegate.pipeline.reading.compiled import read_config
from tools.stf.programs import compiled

FOLDER = Path(os.environ.get("P4DELEGATE_PROGRAMS", ""))
EXERCISES = FOLDER / "tutorials/exercises"
_CACHE = Path(tempfile.gettempdir(), f"p4delegate-programs-{os.getuid()}")


def has_programs():
    if "P4DELEGATE_PROGRAMS" not in os.environ:
        print("skipped: P4DELEGATE_PROGRAMS is not set")
    return "P4DELEGATE_PROGRAMS" in os.environ


def exercises():
    return sorted(path for path in EXERCISES.iterdir() if (path / "solution").is_dir())


def solution(exercise):
    (source,) = [*exercise.glob("solution/*.p4")] or exercise.glob("*.p4")
    return compiled(source, _CACHE)


def all_programs():
    for exercise in exercises():
        yield f"tutorials {exercise.name}", solution(exercise)
    for p4info in sorted(FOLDER.glob("finsy/examples/**/*.p4info.txtpb")):
        name = p4info.relative_to(FOLDER).parts[2]
        yield f"finsy {name}", read_config(p4info, p4info.with_suffix("").with_suffix(".json"))
    onos = FOLDER / "onos/pipelines"
    for path in sorted(onos.glob("basic/src/main/resources/p4c-out/bmv2/*.json")):
        yield f"ONOS {path.stem}", read_config(path.with_name(f"{path.stem}_p4info.txt"), path)
    for path in sorted(onos.glob("fabric/impl/src/main/resources/p4c-out/*/bmv2/default")):
        yield f"ONOS {path.parts[-3]}", read_config(path / "p4info.txt", path / "bmv2.json")


def production_programs():
    pins = FOLDER / "sonic-pins"
    for name in "middleblock", "fabric_border_router", "tor":
        source = pins / f"sai_p4/instantiations/google/{name}.p4"
        yield f"PINS {name}", compiled(source, _CACHE, "-DPLATFORM_BMV2", f"-I{pins}")
    fabric = FOLDER / "fabric-tna/p4src"
    yield "fabric-tna", compiled(fabric / "v1model/fabric_v1model.p4", _CACHE, f"-I{fabric}")
    switch = FOLDER / "p4c/testdata/p4_14_samples/switch_20160512/switch.p4"
    yield "switch.p4", compiled(switch, _CACHE, "--std", "p4-14")
