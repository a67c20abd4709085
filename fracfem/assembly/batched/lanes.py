"""Arithmetic on four numbers at once, in the vector types that GCC and Clang have everywhere."""

import ctypes
import platform
from contextlib import suppress
from functools import cache
from pathlib import Path

from ufl import classes as kinds

# The functions of C's library, with one operand and with two.
FUNCTIONS = {
    kinds.Sqrt: "sqrt",
    kinds.Exp: "exp",
    kinds.Ln: "log",
    kinds.Cos: "cos",
    kinds.Sin: "sin",
    kinds.Tan: "tan",
    kinds.Cosh: "cosh",
    kinds.Sinh: "sinh",
    kinds.Tanh: "tanh",
    kinds.Acos: "acos",
    kinds.Asin: "asin",
    kinds.Atan: "atan",
    kinds.Erf: "erf",
}
FUNCTIONS_OF_TWO = {kinds.Power: "pow", kinds.Atan2: "atan2"}

FORMULAS: dict[type, str] = {
    **{kind: f"lanes_{name}({{}})" for kind, name in FUNCTIONS.items()},
    **{kind: f"lanes_{name}({{}}, {{}})" for kind, name in FUNCTIONS_OF_TWO.items()},
    kinds.Abs: "(vec)((mask){} & 0x7fffffffffffffffLL)",
    # Like C's fmin and fmax, these two pass over a NaN.
    kinds.MinValue: "choose((mask)({0} < {1}) | (mask)({1} != {1}), {0}, {1})",
    kinds.MaxValue: "choose((mask)({0} > {1}) | (mask)({1} != {1}), {0}, {1})",
    kinds.EQ: "(mask)({} == {})",
    kinds.NE: "(mask)({} != {})",
    kinds.LT: "(mask)({} < {})",
    kinds.LE: "(mask)({} <= {})",
    kinds.GT: "(mask)({} > {})",
    kinds.GE: "(mask)({} >= {})",
    kinds.AndCondition: "{} & {}",
    kinds.OrCondition: "{} | {}",
    kinds.NotCondition: "~{}",
}

TYPES = """
typedef double vec __attribute__((vector_size(32)));
typedef long long mask __attribute__((vector_size(32)));
#define LANES(f) (vec){f(0), f(1), f(2), f(3)}

static inline vec all(double x) { return (vec){x, x, x, x}; }

/* It picks bits, so a NaN in the branch that is not taken does no harm. */
static inline vec choose(mask test, vec yes, vec no) {
  return (vec)((test & (mask)yes) | (~test & (mask)no));
}

static inline vec gather(const double *x, long stride, const int *dofs, long size,
                         const long *batch) {
#define ENTRY(lane) x[stride * dofs[size * batch[lane]]]
  return LANES(ENTRY);
}

/* The place of a column among the sorted ones of a row that has it. */
static inline long place_of(const int *columns, long start, long count, int column) {
  while (count > 1) {
    const long half = count / 2;
    start += columns[start + half] <= column ? half : 0;
    count -= half;
  }
  return start;
}
"""


@cache
def prelude() -> str:
    """Return the C that every loop needs, with glibc's vector functions where it has them."""
    lines = [TYPES]
    for names, operands in ((FUNCTIONS, "a"), (FUNCTIONS_OF_TWO, "ab")):
        declared = ", ".join(f"vec {operand}" for operand in operands)
        for name in names.values():
            symbol = f"_ZGVdN4{'v' * len(operands)}_{name}"  # by the vector ABI of x86-64
            if hasattr(_vector_library(), symbol):
                lines.append(f"vec {symbol}({declared}) __attribute__((const));")
                lines.append(f"#define lanes_{name} {symbol}")
                continue
            lanes = [", ".join(f"{operand}[{lane}]" for operand in operands) for lane in range(4)]
            calls = ", ".join(f"__builtin_{name}({lane})" for lane in lanes)
            lines.append(
                f"static inline vec lanes_{name}({declared}) {{ return (vec){{{calls}}}; }}"
            )
    return "\n".join(lines)


def flags() -> list[str]:
    """Return the compiler's flags for this processor. They are a part of a library's name."""
    # No product is fused into a sum, so terms that cancel in the form cancel exactly.
    return ["-ffp-contract=off", "-fno-math-errno", *(["-mavx2"] if has_avx2() else [])]


@cache
def has_avx2() -> bool:
    with suppress(OSError), Path("/proc/cpuinfo").open() as lines:
        features = next((line for line in lines if line.startswith("flags")), "")
        return platform.machine() == "x86_64" and "avx2" in features.split()
    return False


@cache
def _vector_library() -> ctypes.CDLL | None:
    """Load glibc's libmvec for all libraries to come, since a compiler may not know of it."""
    with suppress(OSError):
        return ctypes.CDLL("libmvec.so.1", ctypes.RTLD_GLOBAL) if has_avx2() else None
    return None
