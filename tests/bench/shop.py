"""A newsvendor who orders 3, and misbehaves on request."""

import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import pyomo.environ as pyo

import stochalm

TREE = "node,parent,probability,demand\nr,,1,\na,r,0.2,1\nb,r,0.5,3\nc,r,0.3,8\n"
OPTIMUM = 2.7 * (0.2 * 1 + 0.8 * 3) - 3


def study(folder, name, fault="none"):
    (folder / "tree.csv").write_text(TREE)
    (folder / "shop.py").write_text(Path(__file__).read_text())
    path = folder / f"{name}.toml"
    path.write_text(f'model = "shop.py:shop"\ntree = "tree.csv"\n[parameters]\nfault = "{fault}"\n')
    return path


def shop(tree, fault, most=100):
    here = Path(__file__).parent
    if fault == "crash":
        print("about to fall", flush=True)
        os.kill(os.getpid(), signal.SIGKILL)
    if fault == "hang" and not (here / "mended").exists():
        sleeper = [sys.executable, "-c", "import time; time.sleep(100)"]
        child = subprocess.Popen(sleeper, start_new_session=True)
        draft = here / str(child.pid)
        draft.write_text(f"{os.getpid()} {child.pid}")
        draft.replace(here / "pids")
        time.sleep(100)
    if fault == "hog":
        _held = b"x" * (600 << 20)
        time.sleep(100)
    if fault == "fall back":
        from stochalm.methods._outcome import Checked
        from stochalm.methods.extensive import _method

        real = _method._attempt
        _method._attempt = lambda scaling, back_end, *rest, **more: (
            Checked("failed", "ef", "piqp", bound=-100.0)
            if back_end.name == "piqp"
            else real(scaling, back_end, *rest, **more)
        )

    def rule(m, node, parent):
        m.amount = pyo.Var(bounds=(0, most if node.is_root else node["demand"]))
        if node.is_root:
            return -m.amount
        m.stock = pyo.Constraint(expr=m.amount <= parent.amount)
        return 2.7 * m.amount

    return stochalm.Program(tree, rule, "max")
