"""Matrix algebra whose results are exact, on polynomials, formulas and any mix of them."""

from ..modeling._expansion import expansion as expansion
from ..modeling._expansion import required_polynomial as required_polynomial
from ..modeling._unrounded import block as block
from ..modeling._unrounded import negated as negated
from ..modeling._unrounded import on_domain as on_domain
from ..modeling._unrounded import product as product
from ..modeling._unrounded import scaled as scaled
from ..modeling._unrounded import solved as solved
from ..modeling._unrounded import submatrix as submatrix
from ..modeling._unrounded import total as total
from ..modeling._unrounded import under_feedback as under_feedback
