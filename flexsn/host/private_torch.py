"""Every private or experimental interface of torch that flexsn uses, and what it is for.

Any of them may be missing in some release. Each then gives way to a substitute that is safe, or
puts its name in `MISSING` under the feature that cannot do without it.
"""

import contextlib
import inspect
import operator
import pkgutil
import sys
from collections import defaultdict
from collections.abc import Callable, Iterator
from types import SimpleNamespace
from typing import Any

import torch
from torch import Tensor, nn
from torch.autograd import Function, forward_ad
from torch.nn.utils import parametrize

RELEASE = tuple(int(part) for part in torch.__version__.split(".")[:2])
MISSING: dict[str, list[str]] = defaultdict(list)


def _find(path: str, substitute: Any = None, feature: str = "") -> Any:
    try:
        return pkgutil.resolve_name(f"torch.{path}")
    except (ImportError, AttributeError):
        MISSING[feature].append(f"torch.{path}")
        return substitute


# Tracing. Without these, every core takes the loop.
_PROXY = "fx.experimental.proxy_tensor"
make_fx = _find(f"{_PROXY}:make_fx", feature="tracing")
proxy_mode = _find(f"{_PROXY}:get_proxy_mode", feature="tracing")
without_recording = _find(f"{_PROXY}:disable_proxy_modes_tracing", feature="tracing")
without_modes = _find("utils._python_dispatch:_disable_current_modes", feature="tracing")
DispatchMode: Any = _find("utils._python_dispatch:TorchDispatchMode", object, "tracing")
FakeTensor = _find("_subclasses:FakeTensor", feature="tracing")
get_decompositions = _find("_decomp:get_decompositions", feature="tracing")
is_alias_of = _find("_C:_is_alias_of", feature="tracing")
without_function_modes = _find("_C:DisableTorchFunction", contextlib.nullcontext, "tracing")
tree_leaves = _find("utils._pytree:tree_leaves", feature="tracing")
tree_map_only = _find("utils._pytree:tree_map_only", feature="tracing")
register_tree_node = _find("utils._pytree:register_pytree_node", lambda *_: None, "tracing")
schema = operator.attrgetter("_schema")
overload_name = operator.attrgetter("_overloadname")
times_written = operator.attrgetter("_version")
FAKE_TENSOR_LOGGER = "torch._subclasses.fake_tensor"


@contextlib.contextmanager
def without_fake_gpu() -> Iterator[None]:
    """Lacking a GPU, a CUDA build installs a fake one that lives in the tracing thread's memory."""
    name = "_ensureCUDADeviceGuardSet"
    install = getattr(torch._C, name, None)
    if install is None:  # This release installs no fake GPU.
        yield
        return
    setattr(torch._C, name, lambda: None)
    try:
        yield
    finally:
        setattr(torch._C, name, install)


# The user's source line for an operator of the backward pass, by autograd's numbering.
next_node_number = _find("autograd:_get_sequence_nr", lambda: 0)
_running_node = _find("_C:_current_autograd_node", lambda: None)


def running_node_number() -> int | None:
    return node._sequence_nr() if (node := _running_node()) else None


# What a call runs under. The substitutes choose the path that is right in any case.
under_functorch = _find("_C:_are_functorch_transforms_active", lambda: True)
under_any_autocast = _find("_C:_is_any_autocast_enabled", lambda: True)
num_dispatch_modes = _find("_C:_len_torch_dispatch_stack", lambda: 1)
num_function_modes = _find("_C:_len_torch_function_stack", lambda: 1)
keeps_graph = _find("_C._autograd:_get_current_graph_task_keep_graph", lambda: True)
under_jit_trace = _find("_C:_is_tracing", lambda: False)
ScriptModule = _find("jit:ScriptModule", ())
_has_storage = _find("_C:_has_storage", lambda tensor: False)
_PLAIN_TYPES = (Tensor, nn.Parameter)


_function_mode_at = _find("_C:_get_function_stack_at", lambda _: None)
_dispatch_mode_at = _find("_C:_get_dispatch_stack_at", lambda _: None)


def has_users_modes() -> bool:
    """Whether a mode is active that may count or change operators, and would miss a kernel's.

    Those by which torch compiles, exports, checkpoints or sets a default device are not such.
    """
    if not (num_function_modes() or torch.compiler.is_dynamo_compiling() or num_dispatch_modes()):
        return False
    for position in range(num_function_modes()):
        if not type(_function_mode_at(position)).__module__.startswith(("torch.", "flexsn.")):
            return True
    for position in range(0 if torch.compiler.is_compiling() else num_dispatch_modes()):
        mode = _dispatch_mode_at(position)
        is_known = type(mode).__module__.startswith(("torch.utils.checkpoint", "flexsn."))
        if not (is_known or (mode is not None and mode.is_infra_mode())):
            return True
    return False


_enter_vmap = _find("_C:_vmapmode_increment_nesting", lambda: 1)
_leave_vmap = _find("_C:_vmapmode_decrement_nesting", lambda: 0)
_without_transforms = _find(
    "_functorch.pyfunctorch:temporarily_clear_interpreter_stack", contextlib.nullcontext
)


@contextlib.contextmanager
def without_vmap() -> Iterator[None]:
    """For work on tensors that are not batched. A batched backward pass forbids any noise."""
    _enter_vmap()
    levels = range(_leave_vmap())
    for _ in levels:
        _leave_vmap()
    try:
        with _without_transforms():
            yield
    finally:
        for _ in levels:
            _enter_vmap()


def current_stream(gpu: int) -> int:
    """Its handle. Torch's public function takes several times as long."""
    quick = getattr(torch._C, "_cuda_getCurrentRawStream", None)
    return quick(gpu) if quick else torch.cuda.current_stream(gpu).cuda_stream


def multiplies_exactly(tensor: Tensor) -> bool:
    """Whether a matrix product keeps all bits of such factors, which a user may have turned off."""
    if tensor.dtype is torch.float64:
        return True
    library = torch.backends.mkldnn if tensor.is_cpu else torch.backends.cuda
    if precision := getattr(getattr(library, "matmul", None), "fp32_precision", None):
        return precision in ("none", "ieee")
    return torch.get_float32_matmul_precision() == "highest"


def is_profiling() -> bool:
    return bool(getattr(torch.autograd.profiler, "_is_profiler_enabled", False))


def under_forward_ad() -> bool:
    return getattr(forward_ad, "_current_level", 0) >= 0


def is_plain(tensor: Tensor) -> bool:
    """Whether its values simply lie in memory, where a kernel can read them."""
    dense = type(tensor) in _PLAIN_TYPES and _has_storage(tensor)
    return dense and not (tensor.is_neg() or tensor.is_nested or tensor._is_zerotensor())


_TensorGuards = _find("_C:_dynamo.guards.TensorGuards")


def tensor_guard(tensor: Tensor) -> Callable[[Any], bool]:
    """For a plain tensor: whether another is like it in all but its values and its address."""
    if _TensorGuards is not None:  # Several tensors in one of these would have to be distinct.
        return _TensorGuards(tensor, dynamic_dims_sizes=None, dynamic_dims_strides=None).check

    def facts(t: Tensor) -> tuple[Any, ...]:
        return type(t), t.shape, t.stride(), t.dtype, t.device, t.requires_grad, t.is_inference()

    expected = facts(tensor)
    return lambda other: (
        type(other) in _PLAIN_TYPES and is_plain(other) and facts(other) == expected
    )


# torch.utils.checkpoint, whose two runs of a function share an object that only its frames have.
backward_pass = _find("_C:_current_graph_task_id", lambda: -1)
_saving_hooks = _find("_C._autograd:_top_saved_tensors_default_hooks", lambda _: True)
_outside_function = _find("_C:_is_fwd_grad_enabled", lambda: False)
_CheckpointFrame = _find("utils.checkpoint:_CheckpointFrame", ())


def may_be_in_checkpoint() -> bool:
    return bool(_saving_hooks(True)) or not _outside_function() or backward_pass() >= 0


def is_under_a_mode() -> bool:
    """Whether one of torch's tools may record, transform or repeat what this thread computes."""
    return bool(
        num_dispatch_modes()
        or under_functorch()
        or under_jit_trace()
        or torch.is_anomaly_enabled()
        or _frame_callback() is not None
        or (num_function_modes() and has_users_modes())
        or under_forward_ad()
        or may_be_in_checkpoint()
        or is_profiling()
    )


def is_reentrant(checkpoint: Any) -> bool:
    return isinstance(checkpoint, torch.autograd.function.FunctionCtx)


def checkpoints() -> tuple[list[Any], Any]:
    """Those that run their function for the first time, within the one that runs it again."""
    firsts, frame = list[Any](), sys._getframe(1)
    while frame := frame.f_back:  # type: ignore[assignment]
        if frame.f_globals.get("__name__") == "torch.utils.checkpoint":
            values = [*frame.f_locals.values()]
            paused = [v.gi_frame for v in values if inspect.isgenerator(v) and v.gi_frame]
            values += [value for each in paused for value in each.f_locals.values()]
            found = [v for v in values if isinstance(v, _CheckpointFrame)]
            found = found or [v for v in values if is_reentrant(v)]
            if found and frame.f_code.co_name in ("backward", "unpack_hook"):
                return firsts, found[0]
            firsts += found
    return firsts, None


def set_hook_table(tensor: Tensor, table: Any) -> None:
    """`register_hook` will put its hook in this dictionary."""
    tensor._backward_hooks = table
    if tensor.grad_fn is not None:
        tensor.grad_fn._register_hook_dict(tensor)


def hook_table_of(tensor: Any) -> Any:
    return getattr(tensor, "_backward_hooks", None)


def differentiated_tensors() -> list[Any]:
    """The `inputs` of the `grad` or `backward` that is running. Only its frame has them.

    A GPU's backward pass has a thread of its own, so that frame may be another thread's.
    """
    found: list[Any] = []
    starts = torch.autograd.grad.__code__, torch.autograd.backward.__code__
    for frame in sys._current_frames().values():
        while frame is not None and frame.f_code not in starts:
            frame = frame.f_back  # type: ignore[assignment]
        inputs = () if frame is None else frame.f_locals["inputs"]
        found += inputs if type(inputs) in (tuple, list) else tree_leaves(inputs)
    return found


NATIVE_FUNCTIONS = _find("_C:_VariableFunctions", feature="tracing")  # As `torch.add` is.

# It raises at once on a CPU. A GPU fails later, as it does for an operator's own checks.
assert_on_device = _find("_C:_VariableFunctions._assert_async", torch._assert)

# Several copies, or several products, in one launch.
foreach_copy = _find(
    "_C:_VariableFunctions._foreach_copy_", lambda a, b: [*map(Tensor.copy_, a, b)]
)
foreach_mul = _find("_C:_VariableFunctions._foreach_mul", lambda a, b: [*map(operator.mul, a, b)])

# From the sizes, the strides and the type. It takes half the time of `torch.empty_strided`.
empty_on_cpu = _find(
    "_C:_dynamo.guards._empty_strided_cpu",
    lambda size, strides, dtype: torch.empty_strided(size, strides, dtype=dtype, device="cpu"),
)

# What a module's call depends on, for guards.
MODULE_TABLES = ("_parameters", "_buffers", "_modules")
MODULE_HOOKS = ("_forward_pre_hooks", "_forward_hooks", "_backward_pre_hooks", "_backward_hooks")
MODULE_CALL = _find("nn:Module._call_impl.__code__", feature="tracing")
GLOBAL_HOOKS = vars(nn.modules.module)  # Their tables have "_global" before a module's names.


def global_hooks(_: Any, table: str) -> Any:
    return getattr(nn.modules.module, f"_global{table}", {})


def caches_parametrizations(*_: Any) -> bool:
    return bool(getattr(parametrize, "_cache_enabled", False))


def shared_by_replicas(module: nn.Module) -> object:
    """An object that a module and its DataParallel replicas have in common, and no copy has."""
    return module._forward_hooks


_Operators = _find("_ops:OpOverload", ()), _find("_ops:OpOverloadPacket", ())


def is_operator(value: Any) -> bool:
    return issubclass(type(value), _Operators)


def children_of(module: nn.Module) -> list[tuple[str, nn.Module]]:
    """As `named_children`, which a class may override."""
    return [
        (key, each) for key, each in vars(module).get("_modules", {}).items() if each is not None
    ]


def buffers_of(module: nn.Module) -> Any:
    return module._buffers


def remove_forward_hook(module: nn.Module, hook: Callable[..., Any]) -> None:
    """A handle could not do it for a copy of the module."""
    for key in [key for key, each in module._forward_hooks.items() if each is hook]:
        del module._forward_hooks[key]


def without_dynamo_wrapper(module: nn.Module) -> nn.Module:
    """The module that `torch.compile` was given, if this is what it returned."""
    return dict(children_of(module)).get("_orig_mod", module)


def master_id(module: nn.Module) -> int:
    return id(shared_by_replicas(module))


# Compiling. Without these, a compiled layer unrolls its loop.
_SHAPES = "fx.experimental.symbolic_shapes"
_translator = _find("_dynamo.symbolic_convert:InstructionTranslator", feature="compiling")
_install_guard = _find("_dynamo.guards:install_guard", feature="compiling")


_frame_callback = _find("_C._dynamo.eval_frame:get_eval_frame_callback", lambda: True)


_skip_code = _find("_dynamo.eval_frame:skip_code", lambda code: None)


def not_compiled_alone(function: Any) -> Any:
    """Dynamo makes no graph that begins at it, but may inline it, and compiles what it calls."""
    _skip_code(function.__code__)
    return function


_ModuleProxy: Any = _find(f"{_PROXY}:_AttrProxy", ())


def behind_proxy(value: Any) -> Any:
    """If a model holds one module twice, export shows each child through ever new proxies."""
    return value.get_base() if issubclass(type(value), _ModuleProxy) else value


def has_a_free_size(value: object) -> bool:
    """Whether it is a tensor with a symbol among its sizes, as under export."""
    return isinstance(value, Tensor) and any([type(n) is not int for n in value.shape])  # noqa: C419


def is_dynamo_active() -> bool:
    """Whether Dynamo would compile a function that is called now."""
    return _frame_callback() is not None


def unseen_by_dynamo(function: Callable[..., Any]) -> Callable[..., Any]:
    """As `torch.compiler.disable`, but without its cost where Dynamo is not watching anyway."""
    disabled = torch.compiler.disable(function)

    def call(*args: Any) -> Any:
        watched = torch.compiler.is_dynamo_compiling() or is_dynamo_active()
        return disabled(*args) if watched else function(*args)

    return call


def dynamo_graph() -> Any:
    """The graph that is being traced. Call it outside that graph."""
    return _translator.current_tx().output


@torch.compiler.assume_constant_result
def may_break_graph() -> bool:
    """Whether Dynamo, which is tracing the caller, may stop for Python and then go on."""
    if _translator is None:
        return False
    root = dynamo_graph().root_tx
    return not (root.one_graph or root.export or getattr(root, "error_on_graph_break", False))


def _traced_frames() -> Iterator[Any]:
    """Those of the functions that Dynamo is tracing, the innermost first."""
    frame = dynamo_graph().current_tx if _translator else None
    while frame is not None:
        yield frame
        frame = getattr(frame, "parent", None)


@torch.compiler.assume_constant_result
def enter_in_graph(value: bool) -> bool:
    """Note a value for as long as Dynamo traces the innermost function that is not flexsn's."""
    for frame in _traced_frames():
        if frame.f_globals.get("__name__") != "flexsn.loops.entering":
            frame.flexsn_entered = value
            break
    return True


@torch.compiler.assume_constant_result
def entered_in_graph() -> bool | None:
    noted = (vars(frame).get("flexsn_entered") for frame in _traced_frames())
    return next((value for value in noted if value is not None), None)


@torch.compiler.assume_constant_result
def _traced_number() -> str:
    variable = dynamo_graph().current_tx.symbolic_locals["number"].realize()
    return repr(variable.sym_num.node.hint if hasattr(variable, "sym_num") else variable.value)


def _hint(number: Any, kind: type = int) -> Any:
    """What a size or a float is now, without a guard. Older releases' Dynamo has no function."""
    if torch.compiler.is_dynamo_compiling():
        return kind(_traced_number() if _translator else number)
    return number.node.hint if isinstance(number, torch.SymInt) else number


def _guarded(number: float) -> float:
    return hint if (hint := _hint(number, float)) == number else number


def add_guard(local: str, holds: Callable[[Any], bool]) -> None:
    """Have Dynamo call a function on a variable of the frame that it traces, before each run."""

    def build(builder: Any, guard: Any) -> None:
        add = builder.get_guard_manager(guard).add_lambda_guard
        add(holds, ["flexsn's guard"], *[None] * ("arg2" in add.__doc__))

    variable = dynamo_graph().current_tx.symbolic_locals[local].realize()
    _install_guard(variable.source.make_guard(build))


_GlobalState = _find("_dynamo.source:GlobalStateSource", feature="compiling")


def add_global_guard(holds: Callable[[], bool]) -> None:
    """Have Dynamo call a function before each run of the graph that it traces."""

    def build(builder: Any, _: Any) -> None:
        code, names = ["flexsn_holds()"], {"flexsn_holds": holds}
        builder.add_python_lambda_leaf_guard_to_root(code, code, closure_vars=names)

    _install_guard(_GlobalState().make_guard(build))


size_hint = _find(f"{_SHAPES}:optimization_hint", _hint)
_known = _find(f"{_SHAPES}:statically_known_true") if RELEASE >= (2, 10) else None
statically_known_true: Any = _known or (lambda condition: False)
guard_scalar = _find(f"{_SHAPES}:guard_scalar", _guarded) if RELEASE >= (2, 9) else _guarded


def is_unbounded(size: int) -> bool:
    """Whether a size is symbolic and has no declared maximum. Older releases cannot tell."""
    return _known is not None and not statically_known_true(size < 1 << 48)


@torch.compiler.assume_constant_result
def is_exporting() -> bool:
    """Older releases' Dynamo takes torch's function for True, also when it only compiles."""
    return torch.compiler.is_exporting()


# Export puts back the attributes that a model assigns, but older releases only those of its root.
EXPORT_RESTORES = RELEASE >= (2, 10)
_fx_tracing = _find("fx:_symbolic_trace")


def under_fx() -> bool:
    """Whether export or another of fx's tracers has patched the calls of all modules."""
    return getattr(_fx_tracing, "CURRENT_PATCHER", None) is not None


def restore_after_export(module: nn.Module, names: tuple[str, ...]) -> None:
    """Have these attributes put back as they are now, with what fx has patched for its trace."""
    patcher, table = getattr(_fx_tracing, "CURRENT_PATCHER", None), vars(module)
    if patcher is None or not patcher.visit_once(table):
        return
    other = {name: table[name] for name in names if name in table}

    def swap() -> None:  # Around a subgraph, fx lifts its patches and then applies them again.
        nonlocal other
        present = {name: table.pop(name) for name in names if name in table}
        table.update(other)
        # Left to the garbage collector, the fake states would take torch 2.7's fake parameters
        # with them while those are in use again.
        other = {} if sys._getframe(2).f_code.co_name == "_new_patcher" else present

    patcher.patches_made.append(SimpleNamespace(revert=swap, patch=swap))


# The scan operator. Without these, the fallback is the loop.
scan = _find("_higher_order_ops.scan:scan", feature="scan")
_patch = _find("_dynamo.decorators:DynamoConfigPatchProxy", feature="scan")
# Within this, Dynamo takes a float that it meets for the first time for a constant.
CONSTANT_FLOATS = _patch and _patch(torch._dynamo.config.patch(specialize_float=True))


def enclosing_operators() -> list[str]:
    """The names of the higher-order operators whose bodies Dynamo is tracing, outermost first."""
    targets = (tracer.source_target for tracer in dynamo_graph().tracers)
    return [str(target) for target in targets if target is not None]


def symbolic_floats() -> set[float]:
    """The present values of the floats for which Dynamo's graph has symbols."""
    hints = dynamo_graph().shape_env.backed_var_to_val.values()
    return {float(hint) for hint in hints if hint.is_Float}


# The pool of results, which is off without this.
_use_count = _find("_C:_storage_Use_Count", feature="pool")


def use_count(storage: torch.UntypedStorage) -> int:
    return _use_count(storage._cdata)


# `Function.apply` is the one way for a tensor to get past a function mode, so tracing replaces it
# for a while. Up to torch 2.13 it is Python that goes on to its base. Later it is C itself.
_BASE: Any = _find("autograd.function:_SingleLevelFunction", Function, "tracing")
_HOST: Any = _BASE if inspect.ismethod(Function.apply) else Function
_ORIGINAL = vars(_HOST).get("apply")


def bare_apply(function: Any) -> Any:
    """`function.apply` without its Python, which is there for torch.func, and not replaced."""
    return super(_BASE, function).apply


def replace_apply(replacement: Any) -> None:
    """None puts torch's own back."""
    if replacement is None and _ORIGINAL is None:
        del _HOST.apply
    else:
        _HOST.apply = _ORIGINAL if replacement is None else classmethod(replacement)
