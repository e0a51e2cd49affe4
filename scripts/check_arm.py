"""Check the kernels for ARM's dot-product instructions against the reference, under QEMU.

It needs Debian 12 with `qemu-user`. Debian's ARM Python and the ARM wheels are unpacked in the
given folder, so nothing is installed. Further arguments go to pytest.

python scripts/check_arm.py FOLDER
"""

import os
import subprocess
import sys
import tomllib
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
TESTS = [f"tests/kernels/test_{name}.py" for name in ("kernel_paths", "screen", "routed")]
PLATFORMS = ("manylinux_2_28", "manylinux_2_27", "manylinux_2_26", "manylinux2014")
CHECK = """
import sys, pytest
from snstream.kernels.sweeps.packing import screen_instructions
assert screen_instructions() == "ARM dot product", screen_instructions()
sys.exit(pytest.main(sys.argv[1:]))
"""


def run(*command, **options):
    subprocess.run(list(map(str, command)), check=True, **options)


def unpack_python(folder):
    for name in ("lists/partial", "cache/archives/partial"):
        (folder / name).mkdir(parents=True, exist_ok=True)
    (folder / "status").touch()
    settings = {
        "APT::Architecture": "arm64",
        "APT::Architectures": "arm64",
        "Dir::State::lists": folder / "lists",
        "Dir::State::status": folder / "status",
        "Dir::Cache": folder / "cache",
    }
    apt = ["apt-get", "-qq", *(f"-o{name}={value}" for name, value in settings.items())]
    run(*apt, "update")
    run(*apt, "install", "--download-only", "--no-install-recommends", "python3.11", "libstdc++6")
    for package in (folder / "cache/archives").glob("*.deb"):
        run("dpkg", "-x", package, folder / "root")


def unpack_wheels(folder):
    needed = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    target = ["--target", folder / "site", "--python-version", "3.11", "--only-binary", ":all:"]
    target += [f"--platform={name}_aarch64" for name in PLATFORMS]
    run(sys.executable, "-m", "pip", "install", "-q", *target, *needed, "pytest", "hypothesis")


def main(folder, *arguments):
    folder = Path(folder).resolve()
    if not (folder / "root").exists():
        unpack_python(folder)
    if not (folder / "site").exists():
        unpack_wheels(folder)
    # QEMU shows the host's /proc/cpuinfo, so Numba is told the processor: Graviton 2's.
    settings = {
        "NUMBA_CPU_NAME": "neoverse-n1",
        "NUMBA_CPU_FEATURES": "+neon,+fp-armv8,+dotprod",
        "NUMBA_CACHE_DIR": str(folder / "numba"),
        "PYTHONPATH": f"{ROOT}:{folder / 'site'}",
    }
    inherited = {k: v for k, v in os.environ.items() if not k.startswith("OPENBLAS")}
    qemu = "qemu-aarch64", "-cpu", "neoverse-n1", "-L", folder / "root"
    python = folder / "root/usr/bin/python3.11", "-c", CHECK, "-q", "-p", "no:cacheprovider"
    run(*qemu, *python, *(arguments or TESTS), cwd=ROOT, env=inherited | settings)


if __name__ == "__main__":
    main(*sys.argv[1:] or sys.exit(__doc__))
