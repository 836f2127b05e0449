from ._children import Children as Children, get_stats as get_stats
from ._plotting import Figure as Figure, prepare_folder as prepare_folder, save_figure as save_figure
from ._terminal import (
    ProgressBar as ProgressBar,
    console as console,
    print_table as print_table,
    run_until_stopped as run_until_stopped,
    show_amount as show_amount,
)
from .bench._capacity import bench_capacity as bench_capacity
from .bench._crowd import bench_crowd as bench_crowd
from .bench._data_path import bench_data_path as bench_data_path
from .bench._link import bench_link as bench_link
from .bench._network import require_namespaces as require_namespaces
from .bench._pace import bench_pace as bench_pace
from .bench._players import bench_players as bench_players, require_players as require_players
from .bench._queue import bench_queue as bench_queue
from .bench._report import Report as Report
from .compose._gateway import run_gateway as run_gateway
from .compose._group import PORT_FILE as PORT_FILE, STATES as STATES, group_options as group_options
from .compose._layout import (
    CACHES as CACHES,
    CLIPS as CLIPS,
    PORT as PORT,
    SERVER_HOST as SERVER_HOST,
    claim_number as claim_number,
    client_url as client_url,
    count_setting as count_setting,
    dashboard_url as dashboard_url,
    library as library,
    token_file as token_file,
)
from .compose._link import choose_link as choose_link
from .compose._viewers import run_viewers as run_viewers
from .demo._display import Display as Display, Stats as Stats, show_gain as show_gain
from .demo._library import (
    BRIEF_CLIP_S as BRIEF_CLIP_S,
    clip_length_s as clip_length_s,
    make_library as make_library,
)
from .media._survey import choose_titles as choose_titles, survey_library as survey_library
from .planner._planner import (
    Advice as Advice,
    Prediction as Prediction,
    advise as advise,
    busy_share as busy_share,
)
from .planner._scenario import Scenario as Scenario
from .players._player import find_program as find_program
from .players._viewer import Viewer as Viewer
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
from .sim._online import (
    changing_demand as changing_demand,
    compare_policies as compare_policies,
    dealt as dealt,
    queue_rates as queue_rates,
    theorem_1_bounds as theorem_1_bounds,
)
from .sim._policy_figures import (
    allocation_by_chunk as allocation_by_chunk,
    online_by_memory as online_by_memory,
    online_on_trace as online_on_trace,
    rate_by_arrivals as rate_by_arrivals,
    rate_by_memory as rate_by_memory,
)
from .sim.retention._audience import Audience as Audience
from .sim.retention._comparison import (
    check_audience_size as check_audience_size,
    check_codec_size as check_codec_size,
    compare_deliveries as compare_deliveries,
    measure_codec as measure_codec,
)
from .sim.retention._delivery_rates import Delivery as Delivery
from .traces._trace import read_trace as read_trace
