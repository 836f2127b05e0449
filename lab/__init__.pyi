from ._local_group import Stats as Stats
from ._plotting import Figure as Figure, prepare_folder as prepare_folder, save_figure as save_figure
from .bench._report import Report as Report
from .bench._suite import Benchmark as Benchmark, Suite as Suite
from .compose._roles import run_role as run_role
from .demo._demo import run_demo as run_demo
from .demo._display import show_gain as show_gain
from .demo._page import DEMO_PORT as DEMO_PORT
from .demo._settings import DemoSettings as DemoSettings
from .planner._curve import load_by_cache_size as load_by_cache_size
from .planner._deployment import Deployment as Deployment
from .planner._planner import Advice as Advice, Prediction as Prediction, advise as advise
from .planner._scenario import Scenario as Scenario
from .sim._figures import (
    gain_by_clients as gain_by_clients,
    gain_by_window as gain_by_window,
    live_gain as live_gain,
)
from .sim._gain_model import (
    MAX_SIMULATED_FRACTION as MAX_SIMULATED_FRACTION,
    WINDOW_PER_VIEWER as WINDOW_PER_VIEWER,
    choose_load as choose_load,
    simulate as simulate,
)
from .sim._online_run import OnlineSettings as OnlineSettings, run_online as run_online
from .sim._policy_figures import (
    allocation_by_chunk as allocation_by_chunk,
    online_by_memory as online_by_memory,
    online_on_trace as online_on_trace,
    rate_by_arrivals as rate_by_arrivals,
    rate_by_memory as rate_by_memory,
)
from .sim.evening._audience import Evening as Evening
from .sim.evening._run import run_evening as run_evening, simulated_symbol_size as simulated_symbol_size
from .sim.retention._run import RetentionSettings as RetentionSettings, run_retention as run_retention
from .sim.week._run import run_week as run_week
from .sim.week._week import MAX_TITLES as MAX_TITLES, Week as Week
from .traces._trace import read_history as read_history, read_trace as read_trace
