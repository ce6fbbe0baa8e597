"""The doctor's report: versions, devices, checks and a verdict, as plain text for a bug report."""

import platform
from collections.abc import Iterable
from importlib import import_module, metadata

from .. import __version__
from ..backends.cuda.device import count_gpus
from ..backends.cuda.installation import mixed_versions
from ..backends.interface import Device
from ..backends.selection import choose_device
from ..core.errors import InputError, RunError
from ..core.messages import progress
from .checks import Check, Finding, cpu_checks, gpu_checks
from .timing import benchmark_table

_ABSENT = "(not installed)"
_PACKAGES = ("numpy", "scipy", "numba", "h5py", "cupy", "astra")
_TOOLKIT = ("nvidia-cuda-nvrtc-cu12", "nvidia-cuda-runtime-cu12", "nvidia-cuda-nvrtc", "nvidia-cuda-runtime")
"""Of CUDA 12, and of later versions."""


def run_doctor(benchmark: bool = False) -> tuple[str, bool]:
    """The report, and whether all is well. Having no GPU is well; having one that fails is not."""
    cpu = choose_device("cpu")
    lines = [*_versions(), "", f"cpu: {platform.machine()}, {cpu.threads} threads"]
    working = {"cpu": _examine(cpu, cpu_checks(cpu), lines)}
    try:
        count = count_gpus()
    except InputError as error:
        count = 0
        lines += ["", f"No GPU{', so nothing is timed' * benchmark}: {error}"]
    for name in (f"cuda:{index}" for index in range(count)):
        try:
            gpu = choose_device(name)
        except InputError as error:
            lines += ["", f"{name}: FAILED: {error}"]
            working[name] = False
            continue
        driver = (cupy := import_module("cupy")).cuda.runtime.driverGetVersion()
        lines += ["", f"{name}: {gpu.description}; driver for CUDA {driver // 1000}.{driver % 1000 // 10}"]
        if mixed := mixed_versions(cupy):
            lines.append(f"  Warning: {mixed}")
        working[name] = _examine(gpu, gpu_checks(gpu, cpu), lines)
        if benchmark and working[name]:
            lines += ["", *_timed(gpu)]
    verdict = "; ".join(f"{name} {'works' if well else 'FAILS'}" for name, well in working.items())
    lines += ["", f"Verdict: {verdict}{'' if count else '; no GPU can be used here'}."]
    return "\n".join(lines), all(working.values())


def _timed(gpu: Device) -> list[str]:
    try:
        return benchmark_table(gpu)
    except (InputError, RunError) as error:
        return [f"The benchmark did not run: {error}"]


def _versions() -> list[str]:
    owners = metadata.packages_distributions()
    names = [name for module in _PACKAGES for name in sorted(set(owners.get(module, [module])))]
    names += [name for name in _TOOLKIT if _version(name) != _ABSENT]
    return [
        f"oslalm-gpu {__version__}, Python {platform.python_version()}, {platform.platform()}",
        ", ".join(f"{name} {_version(name)}" for name in names),
    ]


def _version(distribution: str) -> str:
    try:
        return metadata.version(distribution)
    except metadata.PackageNotFoundError:
        return _ABSENT


def _examine(device: Device, checks: Iterable[Check], lines: list[str]) -> bool:
    """Add a line for each check, and say whether all passed."""
    checks, well = list(checks), True
    for number, (title, measure) in enumerate(checks):
        progress(f"Checking {device}", number, len(checks))
        try:
            findings = measure()
            passed, detail = all(finding.passed for finding in findings), _summary(findings)
        except Exception as error:  # Whatever goes wrong belongs in the report.
            passed, detail = False, f": {type(error).__name__}: {error}"
        lines.append(f"  {'ok' if passed else 'FAILED':6}  {title}{detail}")
        well &= passed
    progress(f"Checking {device}", len(checks), len(checks))
    return well


def _summary(findings: list[Finding]) -> str:
    """Those that failed, or else the one nearest to its limit."""
    nearest = sorted(findings, key=lambda finding: finding.error / finding.limit)[-1:]
    shown = [finding for finding in findings if not finding.passed] or nearest
    text = "; ".join(f"{item.name} {item.error:.2g}{item.unit} (limit {item.limit:g})" for item in shown)
    prefix = f"{len(findings)} results, worst: " if len(findings) > 1 else ""
    return f": {prefix}{text}" if text else ""
