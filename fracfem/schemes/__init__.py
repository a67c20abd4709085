"""Time grids, kernels and each scheme's weights. Only NumPy and SciPy are used here."""

from fracfem.schemes.alikhanov import Alikhanov
from fracfem.schemes.l1 import L1
from fracfem.schemes.l2 import L2
from fracfem.schemes.quadratures.bdf import BDF
from fracfem.schemes.quadratures.bn_theta import BNTheta
from fracfem.schemes.quadratures.crank_nicolson import CrankNicolson
from fracfem.schemes.quadratures.gngf2 import GNGF2
from fracfem.schemes.quadratures.trapezoidal import Trapezoidal

__all__ = ["BDF", "GNGF2", "L1", "L2", "Alikhanov", "BNTheta", "CrankNicolson", "Trapezoidal"]
