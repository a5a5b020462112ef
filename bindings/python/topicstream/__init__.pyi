from . import pl as pl
from ._analysis import Comparison as Comparison
from ._analysis import compare as compare
from ._analysis import contrast as contrast
from ._analysis import describe as describe
from ._analysis import enrich as enrich
from ._analysis import export as export
from ._analysis import intervals as intervals
from ._analysis import markers as markers
from ._analysis import project as project
from ._analysis import report as report
from ._errors import *
from ._estimator import TopicModel as TopicModel
from ._fitting import fit as fit
from ._fitting import restore as restore
from ._fitting import resume as resume
from ._fitting import select_k as select_k
from ._fitting import update as update
from ._naming import name as name
from ._naming import suggest_names as suggest_names
from ._results import Fit as Fit
from ._stores import convert as convert
from ._stores import info as info
from ._stores import simulate as simulate
from ._stores import verify as verify

__version__: str
