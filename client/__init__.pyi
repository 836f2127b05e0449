from ._catalog_copy import CatalogCopy as CatalogCopy
from ._client import AWAY_AFTER_S as AWAY_AFTER_S, Client as Client
from ._config import ClientConfig as ClientConfig
from ._counters import ClientCounters as ClientCounters
from .cache._budget import SPARE_SHARE as SPARE_SHARE
from .cache._files import chunk_header as chunk_header
from .cache._folder import claim_folder as claim_folder, default_folder as default_folder
from .channels._guide import Guide as Guide
from .keeping._choice import Choice as Choice, StoredChoice as StoredChoice
from .keeping._choice_file import CHOICE_FILE as CHOICE_FILE, pack_choice as pack_choice
from .link._control import ControlLink as ControlLink, dial as dial
from .link._diagnosis import Finding as Finding, diagnose as diagnose
from .link._feedback import report_every_s as report_every_s
from .link._receiver import Receiver as Receiver
from .link._udp_receiver import receiving as receiving
from .requests._claims import Claims as Claims, Reader as Reader
from .requests._stream import Stream as Stream, Timing as Timing
