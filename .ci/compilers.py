"""Install XLA's compilers for the devices named, without the libraries that would run their programs.

The names are v5e, t4 for a T4 with CUDA 12, and t4-cuda13.
"""

import subprocess
import sys
from importlib import metadata

from packaging.requirements import Requirement

version = metadata.version("jax")
requirements = map(Requirement, metadata.requires("jax") or ())
libtpu = next(f"libtpu{each.specifier}" for each in requirements if each.name == "libtpu")
by_device = {
    "t4": [f"jax-cuda12-pjrt=={version}", f"jax-cuda12-plugin=={version}", "nvidia-cuda-nvcc-cu12"],
    "t4-cuda13": [f"jax-cuda13-pjrt=={version}", f"jax-cuda13-plugin=={version}", "nvidia-cuda-nvcc", "nvidia-nvvm"],
    "v5e": [libtpu],
}
packages = [package for device in sys.argv[1:] for package in by_device[device]]
subprocess.run([sys.executable, "-m", "pip", "install", "--quiet", "--no-deps", *packages], check=True)
