"""A hydrothermal instance as a case folder of Cobre 0.18, and a run of Cobre on it."""

import json
import subprocess
import tempfile
from datetime import date, timedelta
from pathlib import Path

import numpy as np
from instance import DISCOUNT, SPILL_COST

from sddpgym.data.hydro import HydroSystem

# A stage is one block of 30 days, and a flow of 1 m³/s makes 1 MW. So Cobre's costs are HOURS
# times ours, and our MW-month of water is VOLUME hm³.
DAYS = 30
HOURS = 24 * DAYS
VOLUME = HOURS * 3600 / 1e6
# The price of the slacks that Cobre has and we lack, above anything that they could save.
NEVER = 20_000.0

SELECTIONS = {
    "none": None,
    "level1": {"method": "level1"},
    "lml1": {"method": "lml1"},
    "domination": {"method": "domination", "domination_tolerance": 1e-6},
    "dynamic": {"method": "dynamic"},
    "dynamic-0-3": {"method": "dynamic", "seed_window": 0, "max_added_per_round": 3},
    "dynamic-1-10": {"method": "dynamic", "seed_window": 1, "max_added_per_round": 10},
    "dynamic-20-10": {"method": "dynamic", "seed_window": 20, "max_added_per_round": 10},
}


def run_cobre(
    python: str, system: HydroSystem, outcomes: list, iterations: int, seed: int, selection: str
) -> dict:
    """The bound in our money and the CPU seconds after each iteration, and the peak memory."""
    files = {
        **_network(system),
        **_reservoirs(system),
        **_plants(system, len(outcomes)),
        **_stages(system, outcomes),
        "penalties.json": _penalties(system),
        "config.json": _config(iterations, seed, SELECTIONS[selection]),
    }
    with tempfile.TemporaryDirectory() as folder:
        for name, content in files.items():
            path = Path(folder, "case", name)
            path.parent.mkdir(parents=True, exist_ok=True)
            if isinstance(content, dict):
                path.write_text(json.dumps(content))
            else:
                content.to_parquet(path, index=False, compression=None)
        subprocess.run([python, Path(__file__).with_name("cobre_train.py"), folder], check=True)
        run = json.loads(Path(folder, "run.json").read_text())
    return {**run, "bounds": [bound / HOURS for bound in run["bounds"]]}


def _numbered(kind: str, entities: list[dict]) -> list[dict]:
    return [
        {"id": k, "name": f"{kind} {k}", "operational_start_date": "2000-01-01", **entity}
        for k, entity in enumerate(entities)
    ]


def _network(system: HydroSystem) -> dict:
    capacity = system.line_capacity
    lines = [
        {
            "source_bus_id": a,
            "target_bus_id": b,
            "capacity": {"direct_mw": capacity[a, b], "reverse_mw": capacity[b, a]},
            "exchange_cost": system.line_cost[a, b],
        }
        for a, b in np.argwhere(np.triu(capacity + capacity.T)).tolist()
    ]
    return {
        "system/buses.json": {"buses": _numbered("bus", [{}] * len(capacity))},
        "system/lines.json": {"lines": _numbered("line", lines)},
    }


def _reservoirs(system: HydroSystem) -> dict:
    hydros, models, levels = [], [], []
    # All turbines are equally productive, so a river passes on exactly what it gets.
    river = np.zeros((1, len(system.turbine_capacity))) if system.river is None else system.river
    constant = {"model": "constant_productivity"}
    for k, power in enumerate(system.turbine_capacity):
        limits = {"min_turbined_m3s": 0.0, "max_turbined_m3s": power}
        limits |= {"min_generation_mw": 0.0, "max_generation_mw": power}
        size = VOLUME * system.storage_capacity[k]
        hydros.append(
            {
                "downstream_id": next(iter(np.flatnonzero(river[:, k]).tolist()), None),
                "reservoir": {"min_storage_hm3": 0.0, "max_storage_hm3": size},
                "outflow": {"min_outflow_m3s": 0.0, "max_outflow_m3s": None},
                "generation": constant | limits,
                "unit_groups": [{"id": 0, "name": "turbines", "bus_id": k, **limits}],
            }
        )
        always = {"start_stage_id": 0, "end_stage_id": None, "productivity_mw_per_m3s": 1.0}
        models.append(
            {"hydro_id": k, "selection_mode": "stage_ranges", "stage_ranges": [always | constant]}
        )
        levels.append({"hydro_id": k, "value_hm3": VOLUME * system.initial_storage[k]})
    return {
        "system/hydros.json": {"hydros": _numbered("reservoir", hydros)},
        "system/hydro_production_models.json": {"production_models": models},
        "initial_conditions.json": {"storage": levels, "filling_storage": []},
    }


def _plants(system: HydroSystem, horizon: int) -> dict:
    """Cobre's deficit tiers cannot follow the demand, so all but the last are plants that do."""
    plants = list(
        zip(
            system.plant_region.tolist(),
            system.plant_lower,
            system.plant_upper,
            system.plant_cost,
            strict=True,
        )
    )
    bounds = []
    for region, demand in enumerate(system.demand.T):
        for depth, cost in zip(system.deficit_depth[:-1], system.deficit_cost, strict=False):
            bounds += [(len(plants), t, 0.0, depth * demand[t % 12]) for t in range(horizon)]
            plants.append((region, 0.0, depth * demand.max(), cost))
    thermals = [
        {"bus_id": bus, "generation": {"min_mw": lower, "max_mw": upper}, "cost_per_mwh": cost}
        for bus, lower, upper, cost in plants
    ]
    return {
        "system/thermals.json": {"thermals": _numbered("plant", thermals)},
        "constraints/thermal_bounds.parquet": _table(
            bounds, thermal_id="i4", stage_id="i4", min_generation_mw="f8", max_generation_mw="f8"
        ),
    }


def _stages(system: HydroSystem, outcomes: list) -> dict:
    """Cobre takes an inflow as its stage's mean, plus its deviation times an opening's noise."""
    stages, moments, noises, loads = [], [], [], []
    days = [str(date(2001, 1, 1) + timedelta(DAYS * t)) for t in range(len(outcomes) + 1)]
    for t, inflows in enumerate(outcomes):
        period = {"id": t, "start_date": days[t], "end_date": days[t + 1]}
        block = {"id": 0, "name": "month", "hours": HOURS}
        stages.append({**period, "blocks": [block], "num_openings": len(inflows)})
        mean = inflows.mean(axis=0)
        deviation = inflows.std(axis=0) if len(inflows) > 1 else np.ones_like(mean)
        moments += [(k, t, mean[k], deviation[k]) for k in range(len(mean))]
        noises += [(t, *at, noise) for at, noise in np.ndenumerate((inflows - mean) / deviation)]
        demand = np.pad(system.demand[t % 12], (0, len(system.line_capacity) - len(mean)))
        loads += [(bus, t, load, 0.0) for bus, load in enumerate(demand)]
    graph = {"type": "finite_horizon", "annual_discount_rate": DISCOUNT ** (-365.25 / DAYS) - 1}
    return {
        "stages.json": {"policy_graph": graph, "stages": stages},
        "scenarios/inflow_seasonal_stats.parquet": _table(
            moments, hydro_id="i4", stage_id="i4", mean_m3s="f8", std_m3s="f8"
        ),
        "scenarios/noise_openings.parquet": _table(
            noises, stage_id="i4", opening_index="u4", entity_index="u4", value="f8"
        ),
        "scenarios/load_seasonal_stats.parquet": _table(
            loads, bus_id="i4", stage_id="i4", mean_mw="f8", std_mw="f8"
        ),
    }


def _table(rows: list[tuple], **types: str):
    import pandas as pd  # Not at the top, where it would count towards our own runs' memory.

    return pd.DataFrame(rows, columns=list(types)).astype(types)


def _penalties(system: HydroSystem) -> dict:
    floors = ["storage", "turbined", "outflow", "generation"]
    slacks = [f"{what}_violation_below" for what in floors] + ["outflow_violation_above"]
    slacks += [f"{w}_violation" for w in ("filling_target", "evaporation", "water_withdrawal")]
    last_tier = {"depth_mw": None, "cost": system.deficit_cost[-1]}
    # Cobre wants a positive price even for what is free here or does not occur.
    unused = 1e-9
    return {
        "bus": {"deficit_segments": [last_tier], "excess_cost": NEVER},
        "line": {"exchange_cost": system.line_cost.max()},
        "non_controllable_source": {"curtailment_cost": unused},
        "hydro": {"spillage_cost": SPILL_COST, "turbined_cost": unused, "diversion_cost": unused}
        | {f"{slack}_cost": NEVER for slack in slacks},
    }


def _config(iterations: int, seed: int, selection: dict | None) -> dict:
    return {
        "training": {
            "selection": {"method": "sampled", "forward_passes": 1},
            "stopping_rules": [{"type": "iteration_limit", "limit": iterations}],
            "tree_seed": seed,
            "scenario_source": {"seed": seed, "openings": {"source": "file"}},
            "cut_selection": {"selection": selection},
        },
        "simulation": {"enabled": False},
        "modeling": {"inflow_non_negativity": {"method": "none"}},
    }
