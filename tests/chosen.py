"""The cases of `pytest --gpu`: every kind of GPU kernel, on both backends, in a few minutes.

Each test lists what the ids of its chosen cases have between their dashes, or nothing for all its
cases with a GPU backend. These files may import no optional package but Hypothesis.
"""

WHOLE = None
CHOSEN = {
    # Every operator, forward and backward.
    "backends/test_operators.py": {
        "test_rows_forward_and_backward": ["float32"],
        "test_rows_on_special_values": [],
        "test_rows_that_round_once_are_bit_identical": [],
    },
    # Element-wise kernels. Backward rematerialises up to eight steps in registers.
    "test_layer.py": {
        "test_lif_is_bit_identical_with_gradients_for_inputs_and_initial_states": [],
        "test_two_input_neuron": [],
        "test_chunks_give_the_values_and_gradients_of_the_whole": [],
    },
    "test_neuron.py": {"test_every_stock_neuron_fuses": ["LIFNode", "IzhikevichNode"]},
    "trace/test_changing_floats.py": {"test_builds_do_not_grow_with_the_schedule": ["variables"]},
    "backends/test_dtypes_and_layouts.py": {
        "test_any_shape_layout_and_dtype_briefly": [],
        "test_half_inputs_compute_and_keep_their_states_in_float32": [],
        "test_half_values_are_read_and_rounded_as_torch_does": [],
        "test_a_refractory_counter": ["torch.uint8"],
        "test_an_input_that_broadcasts": ["(4, 1, 5)"],
        "test_empty_sequences_and_batches": [],
        "test_offsets_beyond_32_bits": [],
        "test_odd_cores": ["state becomes a double"],
    },
    # The sums of gradients, and the kernel that finishes them.
    "capture/test_captured_tensors.py": {
        "test_parameters_of_any_shape_that_broadcasts": [
            "()-contiguous",
            "(6,)-contiguous",
            "(3, 1, 5, 1)-channels_last",
        ],
    },
    # The kernel over rows, with its products, copies and reductions, and stepped cycles.
    "plan/test_cycles.py": {
        "test_products_run_inside_the_kernel": ["linear", "joined", "gates", "blocks"],
        "test_any_width_and_rank": ["(5, 130)"],
        "test_half_inputs_are_computed_in_float32": ["torch.bfloat16"],
        "test_autocast_rounds_the_product_inside_the_kernel_as_the_loop_does": ["linear"],
        "test_whole_runs_have_the_loops_bits_on_a_grid": ["mixed"],
        "test_silent_neurons_still_meet_a_weight_that_is_not_finite": ["nan"],
        "test_strided_inputs_and_weights": ["sliced"],
        "test_other_cycles": ["cumsum", "convolution", "sum"],
        "test_reductions_keep_infinities_and_nan": ["amax-1030", "amin-5"],
    },
    "plan/test_decomposed_cycles.py": {
        "test_an_operator_runs_inside_the_kernel": ["bare layer norm", "log_softmax"],
    },
    "trace/test_noise.py": {"test_every_kind": ["several", "bernoulli", "poisson"]},
    "runtime/test_packing.py": {"test_the_indices_of_max_pooling": ["overlapping and padded"]},
    # The operator that `torch.compile` sees.
    "runtime/test_cuda_graphs.py": {
        "test_nothing_that_the_operator_allocates_outlives_it_but_its_results": ["recurrent"],
    },
    # Wide accesses, several rows to a block, packing, chunks, compiled loops and Inductor.
    "on_gpu/test_kernels.py": WHOLE,
    "on_gpu/test_reference_check.py": WHOLE,
    "on_gpu/test_images.py": WHOLE,
    # The step's numbers, CUDA graphs, and the trials of `python -m flexsn --check`.
    "on_gpu/test_loops.py": WHOLE,
}
