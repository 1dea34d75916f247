from .analysis.fitting.fitting import fit
from .analysis.mcpmod.analysing import analyse, analyze
from .analysis.planning.power import power
from .analysis.planning.size import size
from .analysis.results.fit import Fit
from .analysis.simulation.simulation import simulate
from .base.errors import DoseDesignError, DoseDesignWarning, InputError, PluginError
from .contracts.design import Design
from .contracts.functions import model
from .contracts.listing import plugins
from .contracts.registry import load_plugin
from .design.results.comparison import Comparison
from .design.results.result import Result
from .design.solving import compare, solve, verify
from .design.sweep import sweep
from .design.theory import control_share, improve, minimal
from .lab.authoring.checks import check
from .lab.authoring.scaffold import new
from .lab.benchmarking.campaign import bench
from .lab.benchmarking.reporting import report
from .trial.data import Data
from .trial.problem.allocation import Allocation
from .trial.problem.control import Control
from .trial.problem.doses import Doses
from .trial.problem.outcome import Outcome
from .trial.problem.problem import Problem
from .trial.problem.uncertainty import Uncertainty
from .trial.problem_file import example, load
from .trial.tables.design_tables import load_design
from .trial.tables.trial_data import load_data
from .views.reports.figures import plot
from .views.reports.trial_page import html_report
from .views.saving import load_result, save
from .views.web.launch import app

__all__ = [
    "Allocation",
    "Comparison",
    "Control",
    "Data",
    "Design",
    "DoseDesignError",
    "DoseDesignWarning",
    "Doses",
    "Fit",
    "InputError",
    "Outcome",
    "PluginError",
    "Problem",
    "Result",
    "Uncertainty",
    "analyse",
    "analyze",
    "app",
    "bench",
    "check",
    "compare",
    "control_share",
    "example",
    "fit",
    "html_report",
    "improve",
    "load",
    "load_data",
    "load_design",
    "load_plugin",
    "load_result",
    "minimal",
    "model",
    "new",
    "plot",
    "plugins",
    "power",
    "report",
    "save",
    "simulate",
    "size",
    "solve",
    "sweep",
    "verify",
]
