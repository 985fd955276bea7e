"""The messages of the built-in algorithms, in one file for each."""

from fedroot._wire.messages.baselines import (
    ClippedSteps,
    ControlVariate,
    LocalSteps,
    Move,
    ScaffoldMove,
    ScaffoldSetup,
    ScaffoldStep,
    Shares,
    SingleMoves,
    SingleSteps,
    Sizes,
    Survey,
    WeighShares,
)
from fedroot._wire.messages.douglas_rachford import (
    AcFedDRChange,
    AcFedDRSetup,
    AcFedDRShare,
    AcFedDRStep,
    EpochSetup,
    EpochStep,
    FedDRChange,
    FedDRSetup,
    FedDRShare,
    FedDRStep,
    GapChange,
    MeasureSecant,
    Movement,
    Secant,
    TallyGap,
)
from fedroot._wire.messages.fedog import (
    ControlledStep,
    FedOGChange,
    FedOGSetup,
    FedOGShare,
    FedOGStep,
    Slopes,
    ValueSetup,
    ValueShare,
)
from fedroot._wire.messages.inference import (
    Curvatures,
    FitSums,
    Information,
    ProbeRays,
    RankCounts,
    RankHeldOut,
    Rises,
    SumCurvatures,
    SumFit,
    SumInformation,
)
from fedroot._wire.messages.metric import MeasureColumns, MetricSetup, MetricStep, Moments
from fedroot._wire.messages.newton import (
    AffineModel,
    ModelChange,
    NewtonSetup,
    NewtonStep,
    ProbeSegment,
    SegmentSlopes,
)
from fedroot._wire.messages.quasi_newton import Derivatives, Differentiate
from fedroot._wire.messages.queries import (
    Buffers,
    Describe,
    EstimateLipschitz,
    Evaluate,
    Evaluation,
    GatherBuffers,
    Lipschitz,
    ProbeMonotonicity,
    TraitCounts,
    Violations,
)
from fedroot._wire.messages.sites import (
    MODEL_FILES,
    Confirm,
    Consent,
    Deliver,
    Prepare,
    Propose,
    Receipt,
    Remarks,
    RowCounts,
    Score,
    Scores,
)
