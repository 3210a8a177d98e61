"""The illustrative power system as a case of Cobre, an SDDP code for hydrothermal dispatch.

Cobre needs Python 3.12, so it runs in the interpreter that $STOCHALM_COBRE names, which must have
the package cobre-python. The files follow the schemas of its version 0.18.
"""

import json
import os
import subprocess
import tempfile
from datetime import date, timedelta
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from benchmarks import sddp_problems as ours

HOURS = 720
MW = 1000.0  # in a GW; a turbine makes 1 MW of 1 m3/s
HM3 = MW * HOURS * 3600 / 1e6  # in a GW-month
DOLLARS = ours.COST_UNIT * MW * HOURS  # in a unit of our objective
FIRST_DAY = date(2030, 1, 1)
CUT_SELECTIONS = {"all cuts": None, "lml1": {"method": "lml1"}, "dynamic": {"method": "dynamic"}}

# The clock starts once the case is loaded, and is read when the bound first reaches the target.
_TRAIN = """
import json, sys, time, cobre
case, target = sys.argv[1], float(sys.argv[2])
study, seen = cobre.Study(case, output_dir=case + "/output", threads=1), []
def heard(event):
    seen.append((time.process_time() - started, event["lower_bound"], event["iteration"]))
    return event["lower_bound"] >= target
started = time.process_time()
study.train(on_iteration=heard)
print(json.dumps(next((own for own in seen if own[1] >= target), seen[-1])))
"""


def interpreter():
    return os.environ.get("STOCHALM_COBRE")


def train(system, iterations, target=np.inf, seconds=1e6, seed=0, selection=None):
    """The CPU seconds, the bound and the iterations at the target, or else at a limit."""
    rules = [{"type": "iteration_limit", "limit": iterations}]
    training = {
        "selection": {"method": "sampled", "forward_passes": 1},
        "stopping_rules": [*rules, {"type": "time_limit", "seconds": seconds}],
        "scenario_source": {"openings": {"source": "file"}, "seed": seed},
        "tree_seed": seed,
        "cut_selection": {"selection": selection},
    }
    config = {"training": training, "modeling": {"inflow_non_negativity": {"method": "none"}}}
    with tempfile.TemporaryDirectory() as folder:
        for name, content in ({"config.json": config} | _files(system)).items():
            path = Path(folder) / name
            path.parent.mkdir(exist_ok=True)
            if isinstance(content, pa.Table):
                pq.write_table(content, path, compression="zstd")
            else:
                path.write_text(json.dumps(content))
        command = [interpreter(), "-I", "-c", _TRAIN, folder, str(target * DOLLARS)]
        printed = subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True).stdout
    spent, bound, done = json.loads(printed.splitlines()[-1])
    return spent, bound / DOLLARS, done


def _numbered(kind, entries):
    since = FIRST_DAY.isoformat()
    return [
        {"id": at, "name": f"{kind}{at}", "operational_start_date": since} | entry
        for at, entry in enumerate(entries)
    ]


def _table(rows, **types):
    return pa.Table.from_arrays(list(zip(*rows, strict=True)), schema=pa.schema(types))


def _hydro(system, r):
    most = MW * system.turbines[r]
    limits = {"min_turbined_m3s": 0, "max_turbined_m3s": most}
    limits |= {"min_generation_mw": 0, "max_generation_mw": most}
    return {
        "downstream_id": None,
        "reservoir": {"min_storage_hm3": 0, "max_storage_hm3": HM3 * system.storage[r]},
        "outflow": {"min_outflow_m3s": 0},
        "generation": {"model": "constant_productivity"} | limits,
        "unit_groups": [{"id": 0, "name": "turbines", "bus_id": r} | limits],
    }


def _deficits(load):
    return [
        {"depth_mw": MW * share * load if np.isfinite(share) else None, "cost": cost}
        for share, cost in ours.DEFICIT
    ]


def _files(system):
    regions, months = range(ours.REGIONS), range(len(system.inflows))
    days = [(FIRST_DAY + timedelta(hours=HOURS * t)).isoformat() for t in range(len(months) + 1)]
    blocks = [{"id": 0, "name": "month", "hours": HOURS}]
    stages = [
        {"id": t, "start_date": days[t], "end_date": days[t + 1], "blocks": blocks}
        | {"num_openings": len(system.inflows[t])}
        for t in months
    ]
    lines = [
        {"source_bus_id": a, "target_bus_id": b}
        | {"capacity": {"direct_mw": MW * forth, "reverse_mw": MW * back}}
        for a, b, forth, back in ours.LINES
    ]
    thermals = [
        {"bus_id": r, "cost_per_mwh": cost, "generation": {"min_mw": MW * a, "max_mw": MW * b}}
        for r, a, b, cost in system.plants
    ]
    buses = [{"deficit_segments": _deficits(load)} for load in system.load] + [{}]
    whole = {"start_stage_id": 0, "end_stage_id": None, "model": "constant_productivity"}
    production = {"selection_mode": "stage_ranges"}
    production["stage_ranges"] = [whole | {"productivity_mw_per_m3s": 1}]
    # Cobre prices the violation of limits that this system does not have, or never breaks.
    violations = [
        "diversion", "storage_violation_below", "filling_target_violation",
        "turbined_violation_below", "outflow_violation_below", "outflow_violation_above",
        "generation_violation_below", "evaporation_violation", "water_withdrawal_violation",
    ]  # fmt: skip
    hydro_costs = {f"{name}_cost": 1e4 for name in violations}
    hydro_costs |= {"spillage_cost": ours.SPILL_COST, "turbined_cost": ours.TURBINE_COST}
    demand = np.pad(system.demand, [(0, 0), (0, 1)])
    whole_number, index, real = pa.int32(), pa.uint32(), pa.float64()
    return {
        "stages.json": {
            "policy_graph": {"type": "finite_horizon", "annual_discount_rate": 0},
            "stages": stages,
        },
        "penalties.json": {
            "bus": {"deficit_segments": [{"depth_mw": None, "cost": 1e4}], "excess_cost": 1e4},
            "line": {"exchange_cost": ours.LINE_COST},
            "hydro": hydro_costs,
            "non_controllable_source": {"curtailment_cost": 1},
        },
        "initial_conditions.json": {
            "storage": [{"hydro_id": r, "value_hm3": HM3 * system.start[r]} for r in regions],
            "filling_storage": [],
        },
        "system/buses.json": {"buses": _numbered("bus", buses)},
        "system/lines.json": {"lines": _numbered("line", lines)},
        "system/thermals.json": {"thermals": _numbered("plant", thermals)},
        "system/hydros.json": {"hydros": _numbered("dam", [_hydro(system, r) for r in regions])},
        "system/hydro_production_models.json": {
            "production_models": [{"hydro_id": r} | production for r in regions]
        },
        "scenarios/load_seasonal_stats.parquet": _table(
            [(bus, t, MW * load, 0.0) for (t, bus), load in np.ndenumerate(demand)],
            bus_id=whole_number, stage_id=whole_number, mean_mw=real, std_mw=real,
        ),
        # An inflow is its mean plus its deviation times the opening, so the openings are in GW.
        "scenarios/inflow_seasonal_stats.parquet": _table(
            [(r, t, 0.0, MW) for r in regions for t in months],
            hydro_id=whole_number, stage_id=whole_number, mean_m3s=real, std_m3s=real,
        ),
        "scenarios/noise_openings.parquet": _table(
            [(t, *at, value) for t in months for at, value in np.ndenumerate(system.inflows[t])],
            stage_id=whole_number, opening_index=index, entity_index=index, value=real,
        ),
    }  # fmt: skip
