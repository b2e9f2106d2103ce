"""What the rest of nfvpermit uses of prediction, beyond the public names. Not a public API."""

from nfvpermit.prediction._accelerator import Accelerator
from nfvpermit.prediction._arrivals import Arrivals, ModelFiles, read_arrivals, spare_nics
from nfvpermit.prediction._contention import Catalogue
from nfvpermit.prediction._diagnose import diagnose_in, diagnosis, removals
from nfvpermit.prediction._evaluate import Evaluation, Score, evaluate, read_trial
from nfvpermit.prediction._inputs import (
    ATTRIBUTES,
    COUNTERS,
    DEFAULT_TRAFFIC,
    MAX_ACCELERATORS,
    MAX_COMPETITORS,
    MAX_KPPS,
    MIN_KPPS,
    Kpps,
    Queues,
)
from nfvpermit.prediction._measurements import THROUGHPUT, load_column
from nfvpermit.prediction._model import Method, Pattern, with_bundled, wss_windows
from nfvpermit.prediction._origin import HARDWARE, WSS_WINDOW
from nfvpermit.prediction._outlook import (
    DEFAULT_CORES,
    Function,
    Outlook,
    arriving,
    outlooks,
    predict_tenant,
    residents,
)
from nfvpermit.prediction._placement import Nic, Plan, Strategy, place
from nfvpermit.prediction._plot import plot_evaluation
from nfvpermit.prediction._predict import Situation, predict_in
from nfvpermit.prediction._question import ModelSummary, Question, resolve, subjects, summaries
from nfvpermit.prediction._running import Running, Source
from nfvpermit.prediction._train import Training, train_from_files

__all__ = [
    "ATTRIBUTES",
    "COUNTERS",
    "DEFAULT_CORES",
    "DEFAULT_TRAFFIC",
    "HARDWARE",
    "MAX_ACCELERATORS",
    "MAX_COMPETITORS",
    "MAX_KPPS",
    "MIN_KPPS",
    "THROUGHPUT",
    "WSS_WINDOW",
    "Accelerator",
    "Arrivals",
    "Catalogue",
    "Evaluation",
    "Function",
    "Kpps",
    "Method",
    "ModelFiles",
    "ModelSummary",
    "Nic",
    "Outlook",
    "Pattern",
    "Plan",
    "Question",
    "Queues",
    "Running",
    "Score",
    "Situation",
    "Source",
    "Strategy",
    "Training",
    "arriving",
    "diagnose_in",
    "diagnosis",
    "evaluate",
    "load_column",
    "outlooks",
    "place",
    "plot_evaluation",
    "predict_in",
    "predict_tenant",
    "read_arrivals",
    "read_trial",
    "removals",
    "residents",
    "resolve",
    "spare_nics",
    "subjects",
    "summaries",
    "train_from_files",
    "with_bundled",
    "wss_windows",
]
