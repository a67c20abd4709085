"""Cases written in a length L, a time T and a size U of u, whose values must not matter."""

UNITS = {"X": "x/L", "Y": "y/L", "S": "t/T", "W": "u/U"}
RATE, DIFFUSION, SPEED = "U/T^alpha", "L^2/T^alpha", "L/T^alpha"
BUMP = "U*sin(pi*X)"
HELD = [{"on": "all", "type": "dirichlet"}]
ROD = {"shape": "interval", "cells": 10}
SQUARE = {"shape": "rectangle", "cells": 5}


def case(mesh, equation, boundary=(), space=None, **time):
    steps = {} if "tolerance" in time else {"steps": 10}
    return {
        "mesh": {"upper": "L"} | mesh,
        "equation": {"alpha": 0.5, "diffusion": f"0.1*{DIFFUSION}"} | equation,
        "boundary": boundary,
        "space": space or {},
        "time": {"end": "T", **steps, **time},
    }


def in_units(tables, length, time, size):
    """The case with these units, and with X, Y, S and W spelt out as x/L, y/L, t/T and u/U."""

    def spelt(value):
        if isinstance(value, dict):
            return {key: spelt(item) for key, item in value.items()}
        if isinstance(value, list | tuple):
            return [spelt(item) for item in value]
        if isinstance(value, str):
            return "".join(f"({UNITS[c]})" if c in UNITS else c for c in value)
        return value

    point = ["0.37*L", "0.58*L"][: 1 + (tables["mesh"]["shape"] == "rectangle")]
    output = {"probes": [point], "frames": 0, "plots": False}
    return spelt(tables) | {"parameters": {"L": length, "T": time, "U": size}, "output": output}


CASES = {
    "a disc, projected": case(
        SQUARE, {"initial": "U*((X - 0.4)^2 + (Y - 0.5)^2 < 0.09)"}, HELD, scheme="l2"
    ),
    "a singularity, with bdf3": case(ROD, {"initial": "U*X^-0.25"}, HELD, scheme="bdf3"),
    "ritz on a closed body": case(
        SQUARE, {"initial": "U*cos(3*X)*Y"}, space={"projection": "ritz"}, scheme="alikhanov"
    ),
    "switches on nodes and steps": case(
        ROD | {"lower": "-L", "cells": 20},
        {
            "initial": "U*((X < 0.3) + (x >= 0) + (abs(x - 0.6*L) <= 0.1*L) + (X == 0.9))",
            "source": f"where(t < 0.3*T, 1, 2*(S > 0.7)) * (x > 0.7*L) * {RATE}",
        },
        space={"method": "lumped"},
        grading=1,
    ),
    "finite differences with bounds": case(
        SQUARE | {"periodic": ["y"]},
        {
            "initial": "0.5*U*(1 + sin(2*pi*Y)*X)",
            "source": f"(W - W^3)*{RATE}",
            "advection": [f"3*{SPEED}", 0],
            "bounds": [0, "U"],
        },
        space={"method": "finite-difference"},
    ),
    "a narrow reaction": case(
        ROD,
        {"initial": BUMP, "source": f"-(W^2 + 9*W*exp(-(40*(X - 0.43))^2)/(1 + W^4))*{RATE}"},
    ),
    "growth from nothing": case(
        ROD,
        {"source": f"5*W*(1 - W)*{RATE}"},
        space={"reaction": "interpolated"},
        steps=3,
    ),
    "faces": case(
        ROD,
        {"diffusion": f"0.1*(1 + W^2)*{DIFFUSION}", "tempering": "2/T"},
        [
            {"on": "xmin", "type": "neumann", "value": f"U*{SPEED}*sin(3*S)"},
            {"on": "xmax", "type": "robin", "coefficient": f"{SPEED}*sin(pi*S)"},
        ],
        nonlinearity="extrapolated",
        steps=20,
    ),
    "a tiny order": case(ROD, {"alpha": 0.004, "initial": BUMP, "exact": BUMP}, HELD, steps=20),
    "a sum of orders": case(
        ROD,
        {"alpha": [1, 0.3], "weights": ["T", "T^0.3"], "diffusion": "0.1*L^2", "initial": BUMP},
        HELD,
        scheme="bdf2",
        steps=30,
    ),
    "a wave": case(ROD, {"alpha": 1.5, "initial_rate": f"{BUMP}/T"}, HELD, steps=20),
    "fokker-planck": case(
        ROD,
        {"kind": "fokker-planck", "initial": BUMP, "advection": [f"0.5*X*{SPEED}"]},
        grading=2,
        steps=23,
    ),
    "space-fractional": case(
        ROD,
        {"kind": "space-fractional", "beta": 1.5, "diffusion": "L^1.5/T^alpha", "initial": BUMP},
        space={"projection": "ritz"},
    ),
}
CASES["a distribution"] = case(
    ROD, {"diffusion": "0.1*L^2", "initial": BUMP}, HELD, scheme="alikhanov"
)
del CASES["a distribution"]["equation"]["alpha"]
CASES["a distribution"]["equation"]["alpha_distribution"] = {"density": "T^alpha"}

REFUSED = {
    "is negative": case(ROD, {"diffusion": f"(X - 0.01)*{DIFFUSION}"}),
    "square has no": case(ROD, {"initial": "U/X"}),
    "not finite": case(ROD, {"source": f"sqrt(0.5 - S)*{RATE}"}),
}
