"""Builds the distribution `p4delegate`: hatchling, with a requirement on `p4delegate-controller`.

A wheel requires the controller of its own version. No index has that, so whoever installs from a
checkout or a git URL is told to take it from the folder beside this one.
"""

from pathlib import Path

from hatchling.build import (
    build_editable,
    build_sdist,
    build_wheel,
    get_requires_for_build_editable,
)
from hatchling.builders.wheel import WheelBuilder
from hatchling.metadata.plugin.interface import MetadataHookInterface

__all__ = [
    "build_editable",
    "build_sdist",
    "build_wheel",
    "get_requires_for_build_editable",
    "prepare_metadata_for_build_wheel",
]

CONTROLLER = "p4delegate-controller"


class RequireTheController(MetadataHookInterface):
    def update(self, metadata):
        source = Path(self.root, self.config["version-in"]).read_text()
        metadata["version"] = version = source.partition('__version__ = "')[2].partition('"')[0]
        metadata["dependencies"] = [f"{CONTROLLER}=={version}", *self.config["dependencies"]]


def prepare_metadata_for_build_wheel(metadata_directory, config_settings=None):
    builder = WheelBuilder(str(Path.cwd()))
    text = builder.config.core_metadata_constructor(builder.metadata)
    beside = f"{CONTROLLER} @ {Path('controller').absolute().as_uri()}"
    folder = Path(metadata_directory, f"{builder.artifact_project_id}.dist-info")
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "METADATA").write_text(
        text.replace(f"{CONTROLLER}=={builder.metadata.version}", beside), encoding="utf-8"
    )
    return folder.name
