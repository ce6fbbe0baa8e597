"""Checks that every extra installs from public wheels, on each system and Python that we claim.

uv resolves each install once for all systems. Like pip, it takes the newest release even where that has only
a source package, so each system must then find a wheel of every package that it was given.
"""

import os
import subprocess
import sys
import tempfile
import tomllib
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from packaging import tags
from packaging.markers import Marker
from packaging.utils import parse_wheel_filename

PROJECT = Path(__file__).parents[1] / "pyproject.toml"
INSTALLS = (
    (),
    ("gpu", "test", "mpi", "physics", "zarr", "docs", "lint", "resolve"),
    ("gpu13", "gpu13-torch", "test", "torch"),
    ("gpu", "torch"),
    ("test-torch",),
    ("rtk", "mbirjax"),
    ("algotom",),
)
"""Extras that must go together. Where a set resolves, so does each part of it."""
_GLIBC, _MACOS = 28, (15, 0)  # The oldest that every package serves: PyTorch, and the OpenCV of mbirjax.


@dataclass(frozen=True)
class System:
    name: str
    platform: str
    machine: str
    newest_python: str = "3.99"

    def markers(self, python: str) -> dict[str, str]:
        return {
            "os_name": "nt" if self.platform == "win32" else "posix",
            "sys_platform": self.platform,
            "platform_system": self.name,
            "platform_machine": self.machine,
            "python_version": python,
            "python_full_version": f"{python}.9",  # Some packages exclude a first release.
        }

    def wheel_tags(self, python: str) -> set[tags.Tag]:
        if self.platform == "linux":
            kinds = ["manylinux1", "manylinux2010", "manylinux2014"]
            kinds += [f"manylinux_2_{minor}" for minor in range(_GLIBC + 1)]
            platforms = [f"{kind}_{self.machine}" for kind in kinds]
        elif self.platform == "darwin":
            platforms = list(tags.mac_platforms(_MACOS, self.machine))
        else:
            platforms = [f"win_{self.machine.lower()}"]
        version, abi = _numbers(python), f"cp{python.replace('.', '')}"
        return {*tags.cpython_tags(version, [abi], platforms), *tags.compatible_tags(version, abi, platforms)}


SYSTEMS = (
    System("Linux", "linux", "x86_64"),
    System("Linux", "linux", "aarch64"),
    System("Windows", "win32", "AMD64"),
    System("Darwin", "darwin", "arm64"),
    System("Darwin", "darwin", "x86_64", newest_python="3.13"),  # Numba has no wheel for a later one.
)


def _numbers(python: str) -> tuple[int, ...]:
    return tuple(map(int, python.split(".")))


def resolve(extras: tuple[str, ...], oldest_python: str) -> subprocess.CompletedProcess[str]:
    # Told of the systems, uv takes them in turn. Otherwise one system's cap would hold for all.
    environments = [
        f"sys_platform == '{system.platform}' and platform_machine == '{system.machine}'"
        for system in SYSTEMS
    ]
    text = PROJECT.read_text("utf-8").replace('dynamic = ["version"]', 'version = "0"')
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, PROJECT.name).write_text(f"{text}\n[tool.uv]\nenvironments = {environments}", "utf-8")
        # A private index or a folder of wheels would hide a conflict, so uv sees none of the user's settings.
        public = {key: value for key, value in os.environ.items() if not key.startswith("UV_")}
        public |= dict.fromkeys(("XDG_CONFIG_HOME", "XDG_CONFIG_DIRS", "APPDATA"), folder)
        command = [sys.executable, "-m", "uv", "pip", "compile", PROJECT.name, "--universal"]
        command += ["--format", "pylock.toml"]
        command += ["--python", sys.executable, "--python-version", oldest_python]
        command += [f"--extra={extra}" for extra in extras]
        return subprocess.run(command, cwd=folder, env=public, capture_output=True, encoding="utf-8")


def without_wheel(packages: list[dict[str, Any]], system: System, python: str) -> Iterator[str]:
    markers, usable = system.markers(python), system.wheel_tags(python)
    for package in packages:
        if "marker" not in package or Marker(package["marker"]).evaluate(markers):
            names = (
                wheel.get("name") or wheel["url"].rpartition("/")[2] for wheel in package.get("wheels", [])
            )
            if not any(parse_wheel_filename(name)[3] & usable for name in names):
                yield f"{package['name']} {package['version']}"


def faults(extras: tuple[str, ...], pythons: list[str]) -> list[str]:
    if (resolved := resolve(extras, pythons[0])).returncode:
        return [resolved.stderr.strip()]
    packages = tomllib.loads(resolved.stdout)["packages"]
    return [
        f"{system.name} on {system.machine}, Python {python}: no wheel of {', '.join(missing)}"
        for system in SYSTEMS
        for python in pythons
        if _numbers(python) <= _numbers(system.newest_python)
        and (missing := list(without_wheel(packages, system, python)))
    ]


def main() -> int:
    project = tomllib.loads(PROJECT.read_text("utf-8"))["project"]
    pythons = [line.split()[-1] for line in project["classifiers"] if ":: Python :: 3." in line]
    if untried := set(project["optional-dependencies"]).difference(*INSTALLS):
        sys.exit(f"Add these extras to INSTALLS in {__file__}: {', '.join(sorted(untried))}")
    with ThreadPoolExecutor(len(INSTALLS)) as pool:  # They wait for the network.
        found = list(pool.map(lambda extras: faults(extras, pythons), INSTALLS))
    for extras, lines in zip(INSTALLS, found, strict=True):
        print(f"{'FAILED' if lines else 'ok':6}  .[{','.join(extras)}]", *lines, sep="\n    ")
    return int(any(found))


if __name__ == "__main__":
    sys.exit(main())
