from ._errors import InfeasibleError as InfeasibleError
from ._errors import InputError as InputError
from ._errors import MarketError as MarketError
from ._errors import MarketWarning as MarketWarning
from ._errors import SolverError as SolverError
