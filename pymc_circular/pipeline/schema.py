"""The stored form of a tuning, and of all else that results and checkpoints keep across releases.

The names in quotes are the file format, and never change; the classes may be renamed or moved. A
new kernel is one more line. A new field goes at the end of its line, and needs a default in its
class that does what older releases did.
"""

from pymc_circular.chains.circle.plan import Pace
from pymc_circular.chains.engine.blanket import Blanket
from pymc_circular.chains.engine.metric import Metric
from pymc_circular.chains.engine.mixture import Component, Mixture
from pymc_circular.chains.engine.runs import Run
from pymc_circular.chains.engine.schedule import Schedule
from pymc_circular.chains.engine.symmetry import Symmetry
from pymc_circular.chains.execution.archive import Schema
from pymc_circular.chains.kernels.finite_gibbs import FiniteGibbs
from pymc_circular.chains.kernels.hmc import HMC
from pymc_circular.chains.kernels.independence import Independence
from pymc_circular.chains.kernels.indicator_gibbs import IndicatorGibbs
from pymc_circular.chains.kernels.integer_grid import IntegerGrid
from pymc_circular.chains.kernels.integer_jump import IntegerJump
from pymc_circular.chains.kernels.joint_gibbs import JointGibbs
from pymc_circular.chains.kernels.langevin import Langevin, Refresh
from pymc_circular.chains.kernels.mixture_proposal import MixtureProposal
from pymc_circular.chains.kernels.numeric_gibbs import NumericGibbs
from pymc_circular.chains.kernels.quantile_gibbs import QuantileGibbs
from pymc_circular.chains.kernels.random_walk import RandomWalk
from pymc_circular.chains.kernels.region_jump import RegionJump
from pymc_circular.chains.kernels.relabel import Relabel
from pymc_circular.chains.kernels.within_map import WithinMap
from pymc_circular.chains.kernels.within_region import WithinRegion
from pymc_circular.chains.kernels.wrap_angles import WrapAngles
from pymc_circular.pipeline.migration import FORMAT_2
from pymc_circular.pipeline.planning import RunPlan
from pymc_circular.tuning.pilot.maps.kinds import KINDS
from pymc_circular.tuning.pilot.tuning import Tuning

SCHEMA = Schema(
    {
        "Tuned": (
            Tuning,
            "schedule difference_steps mixture thin iterations evaluations thin_needed "
            "dropped_mass found_all_regions meeting_time budget was_hurried is_warm sums finding",
        ),
        "Mixture": (Mixture, "components symmetries bounds witnesses"),
        "Component": (
            Component,
            "map metric centre spread width draws values log_mass height height_spread divergence "
            "correlation_time weight",
        ),
        **{name: record for kind in KINDS for name, record in kind.stored.items()},
        # Kernels.
        "Schedule": (Schedule, "updates repeats probability"),
        "FiniteGibbs": (FiniteGibbs, "blanket flat"),
        "HMC": (
            HMC,
            "metric scale path_length target_accept max_steps force_cap matched careful_share "
            "varied grid_share w divergent_energy retries refinement force",
        ),
        "Independence": (Independence, "metric"),
        "IndicatorGibbs": (IndicatorGibbs, "coordinates lower"),
        "IntegerGrid": (IntegerGrid, "blanket scale target_accept repeats leap_share"),
        "IntegerJump": (IntegerJump, "blanket reach"),
        "JointGibbs": (JointGibbs, "function given"),
        "Langevin": (Langevin, "metric scale slots persistence corrected target_accept force_cap"),
        "MixtureProposal": (
            MixtureProposal,
            "coordinates weights centres factors degrees walk_share bounds",
        ),
        "NumericGibbs": (NumericGibbs, "blanket"),
        "QuantileGibbs": (QuantileGibbs, "function coordinates position_size in_turn"),
        "RandomWalk": (RandomWalk, "metric scale on_grid mode target_accept"),
        "Refresh": (Refresh, "slots"),
        "Jump": (RegionJump, "numbers_orders"),
        "Relabel": (Relabel, "symmetry size home_share"),
        "Standardised": (WithinMap, "updates"),
        "InRegion": (WithinRegion, "updates"),
        "WrapAngles": (WrapAngles, "coordinates centre"),
        # Their parts.
        "Blanket": (
            Blanket,
            "function term_count coordinates group_starts term_starts terms lower upper",
        ),
        "Metric": (Metric, "coordinates centre scale directions lengths"),
        "Symmetry": (Symmetry, "table balances labels centre scale"),
        # In checkpoints alone.
        "Outlook": (RunPlan, "draws thin parallel pace evaluations is_shortened"),
        "Pace": (Pace, "segments draws seconds transition_seconds meeting_time"),
        "Run": (
            Run,
            "end partner_end meeting evaluations draws states gradients lp anchors tallies "
            "trail_offsets trail scales",
        ),
    },
    FORMAT_2,
)
