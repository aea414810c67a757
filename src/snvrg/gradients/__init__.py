"""How a batch is loaded and its gradient computed: autograd, threads, compiled loops, shards."""
