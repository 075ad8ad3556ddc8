"""The service codes that need no introduction: HAVE 2.0's, and those that our readers give."""

from broker.formats.common.profile import CODES
from broker.formats.fhir.groups.codes import BED_TYPES
from broker.formats.have.v1.coverage import NAMES
from broker.rules.availability import lineage
from broker.rules.service_names import ServiceCodes

_LISTED = (*CODES["service"], *NAMES, *(kind.service for kind in BED_TYPES))
STANDARD = ServiceCodes(parent for code in _LISTED for parent in lineage(code))
