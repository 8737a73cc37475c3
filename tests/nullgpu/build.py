"""Builds the libraries that take the place of NVIDIA's, for a CUDA build of torch.

`libnullgpu.so` has every function that must answer. Each library that torch names is a shell that
loads it, and in which torch's other functions just succeed.
"""

import re
import subprocess
from collections import defaultdict
from pathlib import Path

SOURCES = sorted([*Path(__file__).parent.glob("*.cpp"), *Path(__file__).parent.glob("*.h")])
# These functions have no version to tell their library by.
_UNVERSIONED = {
    "cusparseLt": "libcusparseLt.so.0",
    "cuFile": "libcufile.so.0",
    "nccl": "libnccl.so.2",
    "nvshmem": "libnvshmem_host.so.3",
    "cu[A-Z]": "libcuda.so.1",
}


def _output(*command):
    return subprocess.check_output([*map(str, command)], text=True)


def _imports(site):
    """By library and version: the functions that torch takes from NVIDIA. NVRTC is the real one."""
    found = defaultdict(set)
    listing = _output("nm", "--dynamic", "--undefined-only", *site.glob("torch/lib/*.so"))
    for name, version in re.findall(r"U (\w+)@?(\S*)", listing):
        if version.startswith("libcu"):
            found[version, version].add(name)
        elif version == "NVSHMEM":
            found[_UNVERSIONED["nvshmem"], version].add(name)
        elif library := next((v for k, v in _UNVERSIONED.items() if re.match(k, name)), None):
            found[library, "NVSHMEM" * ("nvshmem" in library)].add(name)
    return {("libcurand.so.10", ""): set(), **found}


def _shell(folder, library, version, names):
    source, versions = folder / f"{library}.c", folder / f"{library}.map"
    source.write_text("".join(f"long {name}(void) {{ return 0; }}\n" for name in sorted(names)))
    versions.write_text(f"{version} {{ global: *; }};")
    linking = f"-Wl,-soname,{library},--version-script,{versions},--no-as-needed"
    needs = f"-L{folder}", "-lnullgpu"
    _output("gcc", "-shared", "-fPIC", source, linking, *needs, "-o", folder / library)


def build(site, folder):
    """`site` has the packages of `requirements.txt`."""
    folder.mkdir(exist_ok=True)
    # The real runtime has come with its headers, and torch would find it first.
    (site / "nvidia/cu13/lib/libcudart.so.13").unlink(missing_ok=True)
    core, sources = folder / "libnullgpu.so", [each for each in SOURCES if each.suffix == ".cpp"]
    headers = f"-I{site}/nvidia/cu13/include"
    _output("g++", "-std=c++20", "-O1", "-shared", "-fPIC", headers, *sources, "-o", core)
    answered = set(_output("nm", "--dynamic", "--defined-only", core).split())
    for (library, version), names in _imports(site).items():
        _shell(folder, library, version, names - answered)
