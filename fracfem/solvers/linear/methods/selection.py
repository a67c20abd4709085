"""Choosing a linear method by its cost, and changing it when the run proves another one cheaper."""

import math
from dataclasses import dataclass

from mpi4py import MPI

from fracfem.ram import shared_room
from fracfem.solvers.linear.methods.costs import USUAL_REDUCTION, Cost, Shape, cost_of, is_trifling
from fracfem.solvers.linear.methods.packages import ITERATIVE, MULTIGRID

# Where the matrix changes, a kept factor is renewed now and then, and needs more solves in between.
RENEWING = 2.0
# Over short steps, Jacobi may need only this share of its usual iterations.
LUCK = 0.4
# A factor may take this share of the free memory, and one of less than so many bytes always fits.
MEMORY_SHARE, LITTLE_MEMORY = 0.5, 2e8
# The entries of a factor that 32-bit indices can safely count.
MOST_FILL = 8e8


@dataclass(frozen=True)
class Workload:
    """The solves and the set-ups that a run is expected to need."""

    solves: float = 200
    set_ups: float = 1

    @classmethod
    def of_steps(cls, steps: int, *, one_matrix: bool) -> "Workload":
        """Guess it for so many steps, or for 0 if their number is not known."""
        steps = steps or 100
        return cls(steps, 1) if one_matrix else cls(2 * steps, min(steps, 10))


class Selection:
    """Knows the present `method`, and those that are left. It decides alike on all ranks.

    It adds up what each rival would have saved, and changes to one when that has paid for its
    start. So a poor forecast costs a run at most about one start more than the best choice.
    """

    def __init__(
        self, methods: list[str], shape: Shape, comm: MPI.Comm, workload: Workload | None
    ) -> None:
        """With no `workload`, the methods are tried in their order, and costs are not compared."""
        self._methods, self._shape, self._workload = methods, shape, workload
        self._symmetric = True
        self.method, self.cost = methods[0], self.cost_of(methods[0])
        # The matrices that the present method has had, and each rival's cost and savings.
        self._matrices = 0
        self._rivals: dict[str, Cost] = {}
        self._savings: dict[str, float] = {}
        if is_trifling(shape):
            self._workload = None
        self._room = math.inf
        if workload and any(self.cost_of(name).memory > LITTLE_MEMORY for name in methods):
            self._room = MEMORY_SHARE * shared_room(comm)
        self._choose()

    def cost_of(self, method: str) -> Cost:
        return cost_of(method, self._shape, symmetric=self._symmetric)

    @property
    def patience(self) -> float:
        """The cost of one solve beyond which a rival would have been quicker."""
        return min((cost.start + cost.solve for cost in self._rivals.values()), default=math.inf)

    @property
    def sturdier(self) -> list[str]:
        """The methods that are left if the present one fails."""
        return self._methods[self._methods.index(self.method) + 1 :]

    def rule_out_cholmod(self, *, symmetric: bool) -> None:
        """Note that the matrix is not positive definite, and whether it is symmetric."""
        if symmetric == self._symmetric and "cholmod" not in self._methods:
            return
        self._symmetric = symmetric
        self._methods = [name for name in self._methods if name != "cholmod"]
        if self.method in self._methods:
            self._take(self.method)
        else:
            self._choose()

    def give_way(self) -> bool:
        """Drop the present method and all frailer ones. Return False if none would be left."""
        if not self.sturdier:
            return False
        self._methods = self.sturdier
        self._choose()
        return True

    def note_solve(self, iterations: int, reduction: float) -> None:
        """Count a solve that took so many iterations to reduce its residual by this factor."""
        if not self._rivals:
            return
        iterates = self.cost.iteration > 0
        spent = iterations * self.cost.iteration if iterates else self.cost.solve
        for name, rival in self._rivals.items():
            price = rival.solve
            if rival.iteration:
                price *= math.log(reduction) / math.log(USUAL_REDUCTION)
            elif iterates and self._matrices > 1:
                price *= RENEWING
            self._savings[name] = max(self._savings[name] + spent - price, 0.0)

    def note_matrix(self) -> None:
        """Count a new matrix, which a direct method must factorise."""
        self._matrices += 1
        if self.cost.iteration or self._matrices == 1:
            return
        for name, rival in self._rivals.items():
            self._savings[name] = max(self._savings[name] + self.cost.set_up - rival.set_up, 0.0)

    def reconsider(self) -> bool:
        """Change to a rival that would have saved the cost of its start, and tell if one has."""
        if not self._rivals:
            return False
        gains = {name: self._savings[name] - cost.start for name, cost in self._rivals.items()}
        best = max(gains, key=gains.__getitem__)
        if gains[best] <= 0:
            return False
        self._take(best)
        return True

    def _choose(self) -> None:
        """Take the method that is foreseen to be the cheapest over the whole run."""
        workload, first = self._workload, self._methods[0]
        if workload is None:
            return self._take(first)

        def total(name: str) -> float:
            cost = self.cost_of(name)
            # A hierarchy outlives more changes of its matrix than a factor does.
            set_ups = workload.set_ups**0.5 if cost.iteration else workload.set_ups
            return cost.analyse + set_ups * cost.set_up + workload.solves * cost.solve

        fitting = [name for name in self._methods if name != "jacobi" and self._fits(name)]
        best = min(fitting, key=total, default=self._methods[-1])
        # Nothing foretells Jacobi's iterations, but it costs nothing to start.
        is_solid = self._shape.dim > 2
        promising = best in MULTIGRID or (is_solid and LUCK * total("jacobi") < total(best))
        self._take(first if first == "jacobi" and promising else best)

    def _take(self, method: str) -> None:
        self.method, self._matrices = method, 0
        self.cost = self.cost_of(method)
        # Iterations are never taken up again, since a direct solve does not tell their cost.
        place = self._methods.index(method)
        self._methods = [
            name for k, name in enumerate(self._methods) if k >= place or name not in ITERATIVE
        ]
        weighs = self._workload is not None
        others = [name for name in self._methods if weighs and name != method and self._fits(name)]
        self._rivals = {name: self.cost_of(name) for name in others}
        self._savings = dict.fromkeys(others, 0.0)

    def _fits(self, method: str) -> bool:
        if method not in (*ITERATIVE, "pivoting") and self._shape.fill > MOST_FILL:
            return False
        return self.cost_of(method).memory <= self._room
