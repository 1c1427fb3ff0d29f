"""Other libraries' objects that wrap an array, or hold several."""

from typing import Any

from sdgmm._arrays.entries import is_instance
from sdgmm._arrays.notices import some_of
from sdgmm.common.errors import InputError


def contents(value: Any, name: str) -> Any:
    """Return the array or table inside a wrapper, and any other value as it is. Several arrays are refused."""
    if is_instance(value, "anndata", "AnnData"):
        raise InputError(
            f"{name} is an AnnData object, which holds several matrices; pass its .X or one of its .layers. Their "
            "rows are the observations, so cov and corrcoef need rowvar=False"
        )
    if is_instance(value, "h5py", "Group") or is_instance(value, "zarr", "Group"):
        raise InputError(f"{name} is a group of arrays; pass one of them by its name, from {some_of(sorted(value))}")
    if is_instance(value, "xarray", "Dataset"):
        return _as_frame(value, name)
    if is_instance(value, "xarray", "DataArray"):
        value = value.variable
    # Asking for the data of a variable that is still in its file would load it.
    if is_instance(value, "xarray", "Variable") and (value.chunks is not None or value._in_memory):
        return value.data
    if is_instance(value, "anndata.abc", "CSRDataset", "CSCDataset"):
        return value.to_memory()
    return _from_tensor(value) if _is_tensor(value) else value


def _as_frame(dataset: Any, name: str) -> Any:
    names = list(dataset.data_vars)
    dimensions = {variable.dims for variable in dataset.data_vars.values()}
    if len(dimensions) != 1 or len(dimensions.pop()) != 1:
        raise InputError(
            f"{name} is an xarray Dataset whose variables are not columns of one table; pass one of them by its name, "
            f"from {some_of(names)}"
        )
    return dataset[names].to_dataframe()[names]


def _is_tensor(value: Any) -> bool:
    """Return whether the value has the methods of PyTorch's tensors."""
    return all(hasattr(type(value), method) for method in ("detach", "cpu", "float"))


def _from_tensor(tensor: Any) -> Any:
    tensor = tensor.detach().cpu()
    # NumPy lacks these types, and float32 holds their values exactly.
    is_narrow = str(tensor.dtype).rpartition(".")[2].startswith(("bfloat16", "float8"))
    return tensor.float() if is_narrow else tensor
