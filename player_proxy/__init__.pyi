from ._app import run_client as run_client
from .pace._clock import LEAD_S as LEAD_S
from .pace._viewing import BATCH_EVERY_S as BATCH_EVERY_S, MARGIN_S as MARGIN_S
from .strm._export import export_strm as export_strm
from .web._cors import parse_origin as parse_origin
from .web._media_types import is_media as is_media, media_type as media_type
