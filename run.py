"""Set up an environment in this folder, and run one job in it. Needs only Python 3.11 or later.

python run.py pbc     fit the paper's three-expert model to PBC; results go to output/
python run.py test    run the tests; further arguments go to pytest: -m slow runs the long ones

pbc keeps compiled code in your cache folder, unless you add --no-cache.
"""

import os
import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent
JOBS = {  # the extra that each needs, and its arguments to Python
    "pbc": ("data", ["examples/pbc.py"]),
    "test": ("test", ["-m", "pytest", "-n", "2", "--dist", "loadfile", "-m", "not slow"]),
}


def environment(extra: str) -> Path:
    """The Python of an environment that holds this checkout and the extra."""
    home = ROOT / ".venv-{}.{}".format(*sys.version_info)
    scripts = home / ("Scripts" if os.name == "nt" else "bin")
    if not any(scripts.glob("pip*")):
        venv.create(home, with_pip=True, symlinks=os.name != "nt")
    print(f"Installing into {home.name}; the first time takes a few minutes.", flush=True)
    install = [str(scripts / "python"), "-m", "pip", "install", "--quiet", "-e", f".[{extra}]"]
    if subprocess.call(install, cwd=ROOT):
        sys.exit("The installation failed; pip's message is above.")
    return scripts / "python"


if __name__ == "__main__":
    if sys.version_info < (3, 11):  # noqa: UP036 (this runs before pip can say so)
        sys.exit("memoe_ppl needs Python 3.11 or later.")
    if len(sys.argv) < 2 or sys.argv[1] not in JOBS:
        sys.exit(__doc__)
    extra, arguments = JOBS[sys.argv[1]]
    further = [word for word in sys.argv[2:] if word != "--no-cache"]
    if "--no-cache" in sys.argv:
        os.environ["JAX_ENABLE_COMPILATION_CACHE"] = "false"
    sys.exit(subprocess.call([str(environment(extra)), *arguments, *further], cwd=ROOT))
