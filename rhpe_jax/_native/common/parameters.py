"""The parameters that the rules know. A later JAX may give a primitive another, which changes what it computes."""

from typing import Any

# These say how or where to compute, or repeat what the result's type shows.
_IDLE = frozenset(
    """sharding out_sharding dst_sharding concrete_mesh accuracy precision weak_type name shape dtype new_dtype
    out_dtype index_dtype new_sizes preferred_element_type algorithm indices_are_sorted unique_indices unroll""".split()
)
_READ = {
    "argmax argmin reduce_sum reduce_prod reduce_max reduce_min reduce_and reduce_or pvary": "axes",
    "bcoo_dot_general bcsr_dot_general": "dimension_numbers lhs_spinfo",
    "bcoo_todense bcsr_todense bcoo_transpose": "spinfo permutation",
    "broadcast_in_dim": "broadcast_dimensions",
    "concatenate iota": "dimension",
    "conv_general_dilated": "window_strides padding lhs_dilation rhs_dilation dimension_numbers feature_group_count "
    "batch_group_count",
    "custom_linear_solve": "const_lengths jaxprs",
    "lu_pivots_to_permutation": "permutation_size",
    "qr": "pivoting full_matrices use_magma",
    "reduce_window_sum reduce_window_max reduce_window_min": "window_dimensions window_strides padding base_dilation "
    "window_dilation",
    "cond": "branches branches_platforms",
    "cumsum cumprod cummax cummin cumlogsumexp": "axis reverse",
    "dot_general": "dimension_numbers",
    "dynamic_slice": "slice_sizes",
    "eigh": "lower sort_eigenvalues subset_by_index",
    "empty empty2": "shape dtype memory_space",
    "gather": "dimension_numbers slice_sizes mode fill_value",
    "integer_pow": "y",
    "pad": "padding_config",
    "platform_index": "platforms",
    "reduce": "computation jaxpr dimensions",
    "reshape rev squeeze": "dimensions",
    "rhpe_native": "program axes in_turn",
    "round": "rounding_method",
    "scan": "jaxpr length reverse linear num_consts num_carry ft_in ft_out _split_transpose",
    "scatter scatter-add scatter-max scatter-min": "dimension_numbers mode update_jaxpr update_consts",
    "slice": "start_indices limit_indices strides",
    "sort": "dimension is_stable num_keys",
    "split": "axis sizes",
    "stack unstack": "axis",
    "svd": "compute_uv full_matrices subset_by_index",
    "tile": "reps",
    "top_k": "axis k is_stable",
    "transpose": "permutation",
    "triangular_solve": "left_side lower transpose_a conjugate_a unit_diagonal",
    "while": "cond_jaxpr cond_nconsts body_jaxpr body_nconsts",
}
_KNOWN = {name: _IDLE | set(read.split()) for names, read in _READ.items() for name in names.split()}


def unknown_parameter(equation: Any) -> str | None:
    """One that is None is taken to ask for nothing new."""
    known = _KNOWN.get(equation.primitive.name, _IDLE)
    return next((name for name, value in equation.params.items() if name not in known and value is not None), None)
