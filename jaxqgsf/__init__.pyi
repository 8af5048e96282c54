from jaxqgsf._control.expected_cost import expected_cost
from jaxqgsf._control.simulation import simulate
from jaxqgsf._diagnosis.diagnosis import Diagnosis, diagnose
from jaxqgsf._estimate.detectors.guess import guess_model
from jaxqgsf._estimate.estimate import Estimate, estimate
from jaxqgsf._filters.baselines.kalman import QKF, UKF, KalmanFilter
from jaxqgsf._filters.baselines.particle import ParticleFilter
from jaxqgsf._filters.baselines.point_mass import GridFilter
from jaxqgsf._filters.baselines.rao_blackwell import RaoBlackwellFilter
from jaxqgsf._filters.filtering import FilterResult, filter, log_likelihood
from jaxqgsf._filters.gsf.gsf import GSF
from jaxqgsf._filters.gsf.reduction import Reduction
from jaxqgsf._filters.method import Method
from jaxqgsf._filters.online import OnlineFilter
from jaxqgsf._filters.state import FilterState
from jaxqgsf._filters.step import Step
from jaxqgsf._filters.steps import correct, initial_state, predict
from jaxqgsf._fitting.fit import FitResult, fit
from jaxqgsf._fitting.tuning import tune_indicator
from jaxqgsf._forecasting import Forecast, forecast
from jaxqgsf._gaussian.merge import reduce_kl
from jaxqgsf._gaussian.mixture import Mixture
from jaxqgsf._indicator.indicator import Indicator
from jaxqgsf._indicator.training import refine_indicator, train_indicator
from jaxqgsf._io.logs.log import Log
from jaxqgsf._io.logs.reader import read_log
from jaxqgsf._io.model_files.model_file import load_model
from jaxqgsf._io.timeline import Timeline
from jaxqgsf._model.adaptive import AdaptiveQuantizer, InnovationQuantizer, SendOnDelta
from jaxqgsf._model.cells import Cells
from jaxqgsf._model.continuous import discretize, from_state_space
from jaxqgsf._model.model import Model
from jaxqgsf._model.nonlinear import NonlinearModel
from jaxqgsf._model.quantizers import Quantizer
from jaxqgsf._model.structural.kinds import Autoregression, Cycle, Inputs, Level, Season, Trend
from jaxqgsf._model.structural.parts import Parts
from jaxqgsf._model.thresholds import ThresholdQuantizer
from jaxqgsf._model.uniform import UniformQuantizer
from jaxqgsf._model.wiener import WienerQuantizer
from jaxqgsf._monte_carlo.monte_carlo import monte_carlo
from jaxqgsf._monte_carlo.scores import MonteCarloResult
from jaxqgsf._plots import plot_diagnosis, plot_estimates
from jaxqgsf._smoothing.sampler import sample_posterior
from jaxqgsf._smoothing.smoother import SmoothResult, smooth

__all__ = [
    "GSF",
    "QKF",
    "UKF",
    "AdaptiveQuantizer",
    "Autoregression",
    "Cells",
    "Cycle",
    "Diagnosis",
    "Estimate",
    "FilterResult",
    "FilterState",
    "FitResult",
    "Forecast",
    "GridFilter",
    "Indicator",
    "InnovationQuantizer",
    "Inputs",
    "KalmanFilter",
    "Level",
    "Log",
    "Method",
    "Mixture",
    "Model",
    "MonteCarloResult",
    "NonlinearModel",
    "OnlineFilter",
    "ParticleFilter",
    "Parts",
    "Quantizer",
    "RaoBlackwellFilter",
    "Reduction",
    "Season",
    "SendOnDelta",
    "SmoothResult",
    "Step",
    "ThresholdQuantizer",
    "Timeline",
    "Trend",
    "UniformQuantizer",
    "WienerQuantizer",
    "correct",
    "diagnose",
    "discretize",
    "estimate",
    "expected_cost",
    "filter",
    "fit",
    "forecast",
    "from_state_space",
    "guess_model",
    "initial_state",
    "load_model",
    "log_likelihood",
    "monte_carlo",
    "plot_diagnosis",
    "plot_estimates",
    "predict",
    "read_log",
    "reduce_kl",
    "refine_indicator",
    "sample_posterior",
    "simulate",
    "smooth",
    "train_indicator",
    "tune_indicator",
]
