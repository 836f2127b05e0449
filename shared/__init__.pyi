from .media._bit_set import EMPTY as EMPTY, BitSet as BitSet
from .media._file_kinds import disc_of as disc_of, is_accessory as is_accessory
from .media._hls import loose_names as loose_names
from .media._manifest import (
    MAX_MANIFEST_BYTES as MAX_MANIFEST_BYTES,
    Manifest as Manifest,
    ManifestError as ManifestError,
    Segment as Segment,
    is_manifest as is_manifest,
)
from .media._manifest_reader import (
    check_size as check_size,
    describe_problem as describe_problem,
    read_manifest as read_manifest,
)
from .media._symbols import (
    CHUNK_SYMBOLS as CHUNK_SYMBOLS,
    CONTENT_ID_BYTES as CONTENT_ID_BYTES,
    DEFAULT_SYMBOL_SIZE as DEFAULT_SYMBOL_SIZE,
    DIGEST_BYTES as DIGEST_BYTES,
    MAX_SYMBOL_SIZE as MAX_SYMBOL_SIZE,
    MIN_SYMBOL_SIZE as MIN_SYMBOL_SIZE,
    Symbol as Symbol,
    Video as Video,
    chunk_hash as chunk_hash,
    data_hash as data_hash,
    digest as digest,
    digest_from_hash as digest_from_hash,
    pack_mask as pack_mask,
    xor as xor,
)
from .media._time_index import TimeIndex as TimeIndex
from .placement._design import MAX_SLOTS as MAX_SLOTS, Design as Design, Pattern as Pattern
from .placement._placement import (
    MAX_SEED as MAX_SEED,
    RANK_LIMIT as RANK_LIMIT,
    Placement as Placement,
    RandomPlacement as RandomPlacement,
    chunk_limits as chunk_limits,
    rank_limit as rank_limit,
)
from .placement._plan import (
    Fraction as Fraction,
    Opening as Opening,
    Plan as Plan,
    Policy as Policy,
    Span as Span,
    clip as clip,
    lesser as lesser,
    mean_symbols as mean_symbols,
)
from .placement._recency import LeastRecentlySent as LeastRecentlySent
from .runtime._addresses import (
    TCP_LINK as TCP_LINK,
    Address as Address,
    group_request as group_request,
    interface_index as interface_index,
    interface_of as interface_of,
    is_loopback as is_loopback,
    is_multicast as is_multicast,
    is_source_specific as is_source_specific,
    parse_http_url as parse_http_url,
    parse_listen as parse_listen,
    parse_udp_link as parse_udp_link,
    path_mtu as path_mtu,
    retry_steadily as retry_steadily,
    source_request as source_request,
)
from .runtime._bounds import MAX_LOOKAHEAD_S as MAX_LOOKAHEAD_S, MIN_RATE_BPS as MIN_RATE_BPS, Count as Count
from .runtime._certificates import OUT_OF_DATE as OUT_OF_DATE, certificate_problem as certificate_problem
from .runtime._counters import counter as counter, gain as gain
from .runtime._decoding import (
    decode_text as decode_text,
    detect_encoding as detect_encoding,
    unix_lines as unix_lines,
)
from .runtime._errors import ProtocolError as ProtocolError, UserError as UserError, reason as reason
from .runtime._escaping import (
    guard_formulas as guard_formulas,
    printable as printable,
    unguard_formulas as unguard_formulas,
)
from .runtime._pages import page_routes as page_routes
from .runtime._progress import Progress as Progress, no_progress as no_progress
from .runtime._reading import (
    is_shortage as is_shortage,
    read_at as read_at,
)
from .runtime._serving import (
    bound_address as bound_address,
    listening_socket as listening_socket,
    serving as serving,
)
from .runtime._state_folder import StateFolder as StateFolder, Versioned as Versioned
from .runtime._status import status_routes as status_routes
from .runtime._systemd import stay_in_service as stay_in_service
from .runtime._tasks import running as running, to_the_end as to_the_end
from .runtime._timers import Alarm as Alarm, next_tick_s as next_tick_s, now as now
from .runtime._token import is_token as is_token, read_token as read_token
from .runtime._version import UNSTATED_VERSION as UNSTATED_VERSION, VERSION as VERSION
from .runtime._warnings import Warner as Warner
from .runtime._writing import (
    PRIVATE_FILE as PRIVATE_FILE,
    PRIVATE_FOLDER as PRIVATE_FOLDER,
    open_private as open_private,
    replace_file as replace_file,
    replacing as replacing,
    sync as sync,
)
from .titles._episodes import next_episode as next_episode
from .titles._names import (
    natural_key as natural_key,
    readable as readable,
    same_name as same_name,
    says_nothing as says_nothing,
    searchable as searchable,
    without_suffix as without_suffix,
)
from .titles._titles import Titles as Titles
from .wire._catalog import VideoCatalog as VideoCatalog, normalised as normalised
from .wire._channels import (
    CATCH_UP_GRACE_S as CATCH_UP_GRACE_S,
    CHANNEL_NAME as CHANNEL_NAME,
    FIRST_SEGMENT_NUMBER as FIRST_SEGMENT_NUMBER,
    KEY_BYTES as KEY_BYTES,
    MAX_CHANNELS as MAX_CHANNELS,
    MAX_RENDITIONS as MAX_RENDITIONS,
    MAX_SEGMENT_BYTES as MAX_SEGMENT_BYTES,
    MAX_SEGMENT_S as MAX_SEGMENT_S,
    RENDITION_MARK as RENDITION_MARK,
    Channel as Channel,
    Init as Init,
    Key as Key,
    LiveSegment as LiveSegment,
    News as News,
    Rendition as Rendition,
    Window as Window,
)
from .wire._limits import (
    MAX_ARRIVALS as MAX_ARRIVALS,
    MAX_CATALOG_CHUNKS as MAX_CATALOG_CHUNKS,
    MAX_CHUNKS_IN_CHANGE as MAX_CHUNKS_IN_CHANGE,
    MAX_CLIENT_CHUNKS as MAX_CLIENT_CHUNKS,
    MAX_CLIENT_MESSAGE_BYTES as MAX_CLIENT_MESSAGE_BYTES,
    MAX_CLIENT_STREAMS as MAX_CLIENT_STREAMS,
    MAX_NACKS as MAX_NACKS,
    MAX_PROBES as MAX_PROBES,
    MAX_REPORTED_ITEMS as MAX_REPORTED_ITEMS,
    MAX_SERVER_MESSAGE_BYTES as MAX_SERVER_MESSAGE_BYTES,
    MAX_STREAM_CHUNKS as MAX_STREAM_CHUNKS,
    MAX_WAIT_MS as MAX_WAIT_MS,
)
from .wire._messages import (
    BEACON_EVERY_S as BEACON_EVERY_S,
    DEFAULT_GRACE_S as DEFAULT_GRACE_S,
    EXTENSION as EXTENSION,
    HEARTBEAT_S as HEARTBEAT_S,
    MAX_ASKED_POSTERS as MAX_ASKED_POSTERS,
    MAX_HASHED_CHUNKS as MAX_HASHED_CHUNKS,
    MAX_MTU as MAX_MTU,
    MAX_PINNED_TITLES as MAX_PINNED_TITLES,
    MAX_POPULAR_TITLES as MAX_POPULAR_TITLES,
    MAX_POSTER_BYTES as MAX_POSTER_BYTES,
    MIN_MTU as MIN_MTU,
    PAGE_COUNT as PAGE_COUNT,
    PROTOCOL_VERSION as PROTOCOL_VERSION,
    SALT_BYTES as SALT_BYTES,
    USABLE_SHARE as USABLE_SHARE,
    Amount as Amount,
    Arrival as Arrival,
    AskHashes as AskHashes,
    AskIndex as AskIndex,
    AskPages as AskPages,
    AskPoster as AskPoster,
    Body as Body,
    Catalog as Catalog,
    ClientMessage as ClientMessage,
    ClientName as ClientName,
    ContentId as ContentId,
    Detour as Detour,
    Entries as Entries,
    Filled as Filled,
    Hashes as Hashes,
    Hello as Hello,
    Holds as Holds,
    Index as Index,
    Listing as Listing,
    ManifestSummary as ManifestSummary,
    Message as Message,
    Outlook as Outlook,
    Padding as Padding,
    Pins as Pins,
    Poster as Poster,
    Probe as Probe,
    Refused as Refused,
    Rekey as Rekey,
    Requests as Requests,
    Room as Room,
    Segments as Segments,
    ServerMessage as ServerMessage,
    Slot as Slot,
    Tune as Tune,
    Unavailable as Unavailable,
    VersionMismatchError as VersionMismatchError,
    Wait as Wait,
    Welcome as Welcome,
    burst_s as burst_s,
    pack as pack,
    unpack as unpack,
    unpack_from_client as unpack_from_client,
    unpack_from_server as unpack_from_server,
)
from .wire._packets import (
    DATAGRAM_OVERHEAD_BYTES as DATAGRAM_OVERHEAD_BYTES,
    PACKET_PREFIX_BYTES as PACKET_PREFIX_BYTES,
    Datagram as Datagram,
    ForeignDatagramError as ForeignDatagramError,
    ForgedDatagramError as ForgedDatagramError,
    Part as Part,
    Run as Run,
    Seal as Seal,
    datagram_count as datagram_count,
    pack_body as pack_body,
    unpack_body as unpack_body,
    unpack_table as unpack_table,
)
from .wire._pages import (
    Entry as Entry,
    ManifestEntry as ManifestEntry,
    Pages as Pages,
    VideoEntry as VideoEntry,
    pack_entry as pack_entry,
    unpack_digests as unpack_digests,
    unpack_entry as unpack_entry,
)
from .wire._repairs import (
    KEPT_FOR_REPAIR_BYTES as KEPT_FOR_REPAIR_BYTES,
    KEPT_FOR_REPAIR_S as KEPT_FOR_REPAIR_S,
    MAX_REPAIR_DISTANCE as MAX_REPAIR_DISTANCE,
    MAX_REPAIR_TERMS as MAX_REPAIR_TERMS,
    REPAIR_OVERHEAD_BYTES as REPAIR_OVERHEAD_BYTES,
    is_repair as is_repair,
    pack_repair as pack_repair,
    unpack_repair as unpack_repair,
)
from .wire._streams import (
    AT_ONCE as AT_ONCE,
    FASTEST_CLOCK as FASTEST_CLOCK,
    MAX_POSITION_MS as MAX_POSITION_MS,
    SLOWEST_CLOCK as SLOWEST_CLOCK,
    Clock as Clock,
    Mask as Mask,
    Step as Step,
    StreamChange as StreamChange,
    StreamClass as StreamClass,
    Stretch as Stretch,
)
