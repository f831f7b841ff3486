"""The stored form of a tuning, and of all else that results and checkpoints keep across releases.

The names in quotes are the file format, and never change; the classes may be renamed or moved. A
new kernel is one more line. A new field goes at the end of its line, and needs a default in its
class that does what older releases did.
"""

from pymc_circular.circle.plan import Pace
from pymc_circular.engine.atlas import Atlas, Chart
from pymc_circular.engine.blanket import Blanket
from pymc_circular.engine.engine import Sites
from pymc_circular.engine.metric import Metric
from pymc_circular.engine.runs import Run
from pymc_circular.engine.schedule import Schedule
from pymc_circular.engine.symmetry import Symmetry
from pymc_circular.engine.transport import Transport
from pymc_circular.execution.archive import Schema
from pymc_circular.kernels.finite_gibbs import FiniteGibbs
from pymc_circular.kernels.hmc import HMC
from pymc_circular.kernels.independence import Independence
from pymc_circular.kernels.indicator_gibbs import IndicatorGibbs
from pymc_circular.kernels.integer_grid import IntegerGrid
from pymc_circular.kernels.integer_jump import IntegerJump
from pymc_circular.kernels.joint_gibbs import JointGibbs
from pymc_circular.kernels.langevin import Langevin, Refresh
from pymc_circular.kernels.mixture_proposal import MixtureProposal
from pymc_circular.kernels.numeric_gibbs import NumericGibbs
from pymc_circular.kernels.quantile_gibbs import QuantileGibbs
from pymc_circular.kernels.random_walk import RandomWalk
from pymc_circular.kernels.region_jump import RegionJump
from pymc_circular.kernels.relabel import Relabel
from pymc_circular.kernels.standardised import Standardised
from pymc_circular.kernels.within_region import WithinRegion
from pymc_circular.kernels.wrap_angles import WrapAngles
from pymc_circular.pilot.regions import Region
from pymc_circular.pilot.start_distribution import StartDistribution
from pymc_circular.pilot.tuning import Tuning
from pymc_circular.pipeline.planning import RunPlan

SCHEMA = Schema(
    {
        "Tuning": (
            Tuning,
            "schedule difference_steps transport thin starts iterations evaluations thin_needed "
            "dropped_mass found_all_regions meeting_time budget was_hurried is_warm sites "
            "field_names sums finding mixing_time",
        ),
        "StartDistribution": (
            StartDistribution,
            "regions spread transport sites standard witnesses",
        ),
        "Region": (Region, "draws centre log_mass doubt error height metric width"),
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
        "RegionJump": (RegionJump, "atlas numbers_orders"),
        "Relabel": (Relabel, "symmetry size home_share"),
        "Standardised": (Standardised, "updates"),
        "WithinRegion": (WithinRegion, "atlas updates inner_scratch"),
        "WrapAngles": (WrapAngles, "coordinates centre"),
        # Their parts.
        "Atlas": (Atlas, "charts symmetries discrete lower upper width"),
        "Blanket": (
            Blanket,
            "function term_count coordinates group_starts term_starts terms lower upper",
        ),
        "Chart": (Chart, "transport metric log_volume weight values spreads"),
        "Metric": (Metric, "coordinates centre scale directions lengths"),
        "Sites": (Sites, "weights slopes usual_gradient trends"),
        "Symmetry": (Symmetry, "table balances labels centre scale"),
        "Transport": (
            Transport,
            "elements bounds predictors first_parents second_parents coefficients centre",
        ),
        # In checkpoints alone.
        "Outlook": (RunPlan, "draws thin parallel pace evaluations is_shortened"),
        "Pace": (Pace, "segments draws seconds transition_seconds meeting_time"),
        "Run": (
            Run,
            "end partner_end meeting evaluations draws states gradients lp anchors tallies "
            "trail_offsets trail scales",
        ),
    }
)
