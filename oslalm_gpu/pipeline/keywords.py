"""The keywords of ``read_scan`` and ``reconstruct``.

Do not edit. This writes it: python -m tests.support.keywords
"""
# fmt: off

from collections.abc import Callable, Sequence
from os import PathLike
from typing import Any, Literal, TypedDict

from numpy import float32
from numpy.typing import NDArray


class ReadKeywords(TypedDict, total=False):
    files: str | PathLike[str] | Sequence[str | PathLike[str]] | None
    """The images, as a glob or one stack. Default: the format's."""
    values: Literal["counts", "line-integrals"] | None
    """What the images hold."""
    flat: float | Literal["auto"] | str | PathLike[str] | None
    """The counts in air: a number, images, or auto."""
    dark: float | str | PathLike[str] | None
    """The counts with no beam: a number or images."""
    axes: str | None
    """A stack's order of axes."""
    raw_shape: Sequence[int] | None
    """The size of an image in raw binary files. As (rows, columns)."""
    raw_type: str | None
    """Their type: uint16, float32, >u2 for big-endian..."""
    raw_offset: int | None
    """Bytes to skip in each raw file."""
    transpose: bool | None
    """Swap rows and columns on reading."""
    flip_rows: bool | None
    """Then reverse the order of the rows."""
    flip_columns: bool | None
    """Then reverse the order of the columns."""
    views: str | None
    """Keep these views, as in a Python slice."""
    crop_rows: Sequence[int] | None
    """Keep these rows. As (start, stop)."""
    crop_columns: Sequence[int] | None
    """Keep these columns. As (start, stop)."""
    bin: int | Sequence[int] | None
    """Merge blocks of pixels while reading, after cropping."""
    entry: str | None
    """Which scan to read of several: an entry, an acquisition or a spectrum."""
    keep_identifiers: bool
    """Copy the patient's name, ID and study into the output. Default: False."""
    orbits: Sequence[str | PathLike[str]] | str | PathLike[str] | None
    """More scans of the same object, to be read as one with this."""
    beam: Literal["cone", "parallel"] | None
    """A parallel beam needs no distances."""
    source_to_axis: float | None
    """From the source to the axis. In mm."""
    source_to_detector: float | None
    """From the source to the detector. In mm."""
    pixel_size: float | Sequence[float] | NDArray[Any] | None
    """The pitch on the detector, before binning. In mm."""
    detector: Literal["flat", "curved"] | None
    """A curved detector is centred on the source."""
    angle_step_deg: float | None
    """The signed angle from view to view. In degrees."""
    angle_start_deg: float | None
    """The first view's angle. In degrees."""
    angles_deg: Sequence[float] | NDArray[Any] | str | PathLike[str] | None
    """Every view's angle."""
    angles_rad: Sequence[float] | NDArray[Any] | str | PathLike[str] | None
    """The same in radians."""
    sense: Literal["stated", "reversed", "auto"] | None
    """Take the angles as stated, negate them, or let the data decide."""
    axis_column: float | Literal["auto"] | None
    """The column of the axis, from 0, before cropping and binning."""
    center_row: float | None
    """The row level with the source, counted likewise."""
    roll_deg: float | Literal["auto"] | None
    """The lean of the axis in the images. In degrees."""
    feed_per_turn: float | None
    """The source's travel along z in each turn. In mm."""
    focal_spot_shifts: bool
    """Follow a flying focal spot, where the format records one. Default: True."""
    tilt_deg: float | None
    """The axis's lean along the beam, as in laminography. In degrees."""
    source_z: float | None
    """The gantry's height along the axis. Default: 0. In mm."""
    vectors: str | PathLike[str] | Sequence[str | PathLike[str]] | None
    """For each view: the source, the detector's middle, a column step and a row step."""
    matrices: str | PathLike[str] | Sequence[str | PathLike[str]] | None
    """For each view: a 3 × 4 projection matrix. It needs the pixel size."""
    saturation: float | None
    """Counts from which a pixel is saturated. Default: the top of the file's range."""
    electronic_noise: float
    """The detector's noise without X-rays, as its σ in counts. Default: 0.0."""
    fix_starvation: bool
    """Average counts that drown in noise with their neighbours. Default: True."""
    fix_outliers: bool
    """Give weight 0 to bad pixels, zingers, lost views and dead borders. Default: True."""
    fix_drift: bool
    """Level each view's air, if it drifts. Default: True."""
    fix_rings: bool
    """Remove the pixel offsets that cause rings, if there are any. Default: True."""
    beam_hardening: Literal["auto"] | Sequence[float] | NDArray[Any] | None
    """Replace each line integral y by C1 y + C2 y² + …; auto estimates them for one material."""
    check_geometry: bool
    """Warn if the data contradict the stated axis, angles, feed or distances. Default: True."""
    fix_air: bool
    """Check the level of the air, and bring it to 0 if it is plainly off. Default: True."""
    tube_kv: float | Literal["auto"] | None
    """The tube's voltage; auto takes the header's. Corrects beam hardening in water and bone, and gives mu_water."""
    filtration: str | None
    """All that filters the tube's beam, in mm, as in Al:2.5,Cu:0.1."""
    fix_scatter: bool
    """Calculate the scatter from a coarse image, and subtract it. Default: False."""
    scatter_scale: Literal["auto"] | float
    """The scatter over that on a bare detector; about 0.2 behind a grid. auto fits it to soft tissue. Default: 1.0."""
    fix_metal: bool
    """Find metal, and remove its streaks. Default: False."""
    metal_threshold: float | None
    """The attenuation in 1/mm from which fix_metal sees metal. Default: about 3000 HU."""


class ReconstructKeywords(ReadKeywords, total=False):
    shape: Sequence[int] | None
    """Voxels to return. Default: the well-sampled region. As (nz, ny, nx)."""
    voxel_size: Sequence[float] | NDArray[Any] | None
    """Voxel edges in mm. Default: a pixel, scaled to the axis. As (dz, dy, dx)."""
    center: Sequence[float] | NDArray[Any] | None
    """The grid's centre in mm. Default: the middle of the scanned range. As (z, y, x)."""
    margin: bool
    """Also solve for whatever else the rays cross, and crop it away. Default: True."""
    oversample: int
    """Solve on voxels this many times finer, and average them. Default: 1."""
    match_resolution: bool
    """Bin and blur the data to the voxels' resolution, so that edges do not ring. Default: True."""
    strength: float
    """Multiplies β: higher is smoother. Default: 1.0."""
    beta: float | None
    """β in mm², before the strength. Default: from the scan."""
    delta: float | None
    """δ in 1/mm: steps above it are edges. Default: from the scan."""
    weighting: Literal["auto", "counts", "uniform"] | None
    """How rays are weighed: auto adds the model's error to their variance, and counts takes the weights as given. Default: auto, or counts with the paper's schedule and settings."""
    ring_strength: float | None
    """Multiplies the size of the pixels' offsets that are estimated with the image: higher removes more rings, and 0 none. Default: 1, if the scan has stripes."""
    detector_blur: float | Literal["auto"]
    """Undo a Gaussian blur of the projections: its σ in pixels after binning, or auto to measure it. Default: 0.0."""
    potential: Literal["fair", "huber", "hyperbola", "qggmrf", "quadratic", "tv"]
    """The penalty's potential; tv runs the high-memory os-lalm. Default: 'fair'."""
    lower: float
    """The least attenuation in 1/mm; -inf for no bound. Default: 0.0."""
    upper: float
    """The greatest attenuation in 1/mm. Default: inf."""
    support: Any
    """A volume on the grid; voxels where it is 0 stay 0. An array (z, y, x), a Result or a path."""
    mu_water: float | None
    """Water's attenuation in 1/mm, for HU. Default: the scan's."""
    algorithm: Literal["spdhg", "os-lalm", "os-sqs", "os-nes05", "os-rnes05", "fista", "fbp"]
    """The solver: spdhg is a stochastic primal-dual method, os-lalm the paper's, and fbp the analytic image alone. Default: 'spdhg'."""
    iterations: int | None
    """Run exactly this many passes. Default: until the image has settled."""
    subsets: int | None
    """Ordered subsets. Default: from the geometry."""
    start: Any
    """A volume on the grid to start from. Default: the analytic one. An array (z, y, x), a Result or a path."""
    schedule: Literal["fast", "paper"] | None
    """paper runs os-lalm exactly as in the paper, with its weighting. fast is an older name for spdhg."""
    rho: float | None
    """A fixed ρ for os-lalm. Default: continuation."""
    inner_steps: int
    """FISTA steps in each image update of os-lalm. Default: 1."""
    relaxation: float | None
    """Over-relaxation in os-lalm. Default: none."""
    barzilai_borwein: bool
    """Scale the diagonal by Barzilai-Borwein, in os-lalm. Default: False."""
    gamma: float
    """OS-rNes05's growth of the curvature, in medians of the diagonal. Default: 0.005."""
    eta: float | None
    """The penalty on the split differences for tv, in medians of D."""
    smoothing: float
    """For fbp: a Gaussian blur, as its σ in detector pixels. Default: 0.0."""
    refine: Literal["shifts", "motion", "both"] | None
    """Correct the geometry from the data: each view's detector shift, the object's rigid motion, or both."""
    record_cost: bool
    """Record the cost after each pass, for one more projection. Default: False."""
    reference: Any
    """A volume on the grid; record the RMS difference from it. An array (z, y, x), a Result or a path."""
    reference_region: Any
    """A volume on the grid, not 0 where the difference counts. Default: the object. An array (z, y, x), a Result or a path."""
    device: str
    """Where to compute. One of auto, cpu, cuda, cuda:N. Default: 'auto'."""
    threads: int | None
    """CPU threads. Default: all cores."""
    projector: Literal["auto", "footprint", "joseph"]
    """The projector's model. Default: the fastest that fits."""
    back_projector: Literal["auto", "gather", "astra"]
    """On a GPU, for a curved detector: ours, which repeats exactly, or ASTRA's. Default: the faster."""
    denoiser: Callable[[NDArray[float32]], Any] | None
    """A plug-and-play prior in the penalty's place, called once a pass: from a float32 volume (z, y, x) in 1/mm, with its margin, to one of the same shape."""
    memory: float | None
    """Plan as if only this much memory were free on each machine."""
    checkpoint: str | PathLike[str] | None
    """Where the run's state is saved. Default: OUT.checkpoint."""
    checkpoint_seconds: float
    """Save the state this often; 0 after every pass, inf only when stopped. Default: 600.0."""
    resume: bool
    """Go on from the checkpoint and the finished slabs, if any. Default: False."""
    slabs: int | None
    """Solve in N slabs along z. Default: as many as the memory needs."""
    mpi: bool
    """Share the job among the ranks that mpiexec or srun has started. Default: False."""
