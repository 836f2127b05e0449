from ._app import run_server as run_server
from ._backup import Restored as Restored, restore_backup as restore_backup, write_backup as write_backup
from ._config import ServerConfig as ServerConfig
from ._counters import ServerCounters as ServerCounters
from ._limits import MAX_CLIENTS as MAX_CLIENTS, BusyError as BusyError
from ._packets import PlannedPacket as PlannedPacket, Request as Request
from ._scheme import (
    DEFAULT_LOOKAHEAD_S as DEFAULT_LOOKAHEAD_S,
    SHORT_LOOKAHEAD_S as SHORT_LOOKAHEAD_S,
    Scheme as Scheme,
    choose_scheme as choose_scheme,
)
from ._state import claim_state as claim_state, state_folder as state_folder
from .channels._addresses import DEFAULT_CATCH_UP_S as DEFAULT_CATCH_UP_S, parse_channels as parse_channels
from .coding._closed_forms import designed_limit as designed_limit, random_limit as random_limit
from .coding._riders import Effort as Effort, Waiting as Waiting, fill_packet as fill_packet
from .coding.rules._merge_rules import (
    DEFAULT_TAU as DEFAULT_TAU,
    BuiltInRule as BuiltInRule,
    Rule as Rule,
    check_rule_name as check_rule_name,
    make_queue as make_queue,
)
from .coding.rules._queue import Queue as Queue
from .coding.rules._rule_protocol import (
    MergeRule as MergeRule,
    MergeRuleError as MergeRuleError,
    PendingRequest as PendingRequest,
    QueueView as QueueView,
)
from .coding.rules._tau_fit import FIRST_FIT as FIRST_FIT, PERFECT_FIT as PERFECT_FIT
from .library._hash_store import HashStore as HashStore, ScannedFile as ScannedFile
from .library._library import Library as Library
from .library._manifests import ManifestIndexer as ManifestIndexer
from .library._symbol_size import TitleRate as TitleRate, suitable_symbol_size as suitable_symbol_size
from .library.sources._blocks import DEFAULT_ORIGIN_CACHE_BYTES as DEFAULT_ORIGIN_CACHE_BYTES
from .library.sources._choice import parse_location as parse_location
from .library.sources._folder import Folder as Folder, empty_library as empty_library
from .library.sources._source import Stamp as Stamp
from .library.time_index._builder import index_file as index_file
from .link._default_link import default_link as default_link
from .link._udp_sender import UdpSender as UdpSender
from .pins._pin_editor import PinEditor as PinEditor
from .pipeline._fill_hours import parse_hours as parse_hours
from .pipeline._fill_schedule import DEFAULT_FILL_RATE_BPS as DEFAULT_FILL_RATE_BPS
from .pipeline._pipeline import LATE_S as LATE_S
from .pipeline._scheduler import Scheduler as Scheduler
from .policies._allocation import (
    Floats as Floats,
    Problem as Problem,
    heca as heca,
    hoca as hoca,
    require_scipy as require_scipy,
    whole_chunks as whole_chunks,
)
from .policies._demand import (
    HALF_LIFE_S as HALF_LIFE_S,
    PRIOR_VIEWS as PRIOR_VIEWS,
    STRETCHES as STRETCHES,
    Demand as Demand,
    beyond_chance as beyond_chance,
    stretch_edges as stretch_edges,
    stretch_sizes as stretch_sizes,
)
from .policies._design_choice import (
    DesignGoal as DesignGoal,
    PlacementKind as PlacementKind,
    choose_design as choose_design,
)
from .policies._grouping import allocate as allocate, load_of as load_of
from .policies._load_model import LoadModel as LoadModel
from .policies._planning import Planning as Planning, write_plan as write_plan
from .policies._policy import (
    DEFAULT_REPLAN_S as DEFAULT_REPLAN_S,
    store_demand as store_demand,
)
from .policies.auto._crowd import Crowd as Crowd, CrowdMeter as CrowdMeter
from .policies.auto._crowd_load import CrowdLoad as CrowdLoad
from .policies.auto._past_viewings import PastViewings as PastViewings
from .policies.auto._split import fill_bytes as fill_bytes
from .sites._holdings import Holdings as Holdings
from .sites._outbox import TCP_WIRE_FACTOR as TCP_WIRE_FACTOR
from .sites._site import Site as Site
from .web._access import dashboard_path as dashboard_path
from .web._site_keys import SiteKeys as SiteKeys
