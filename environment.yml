# conda env create -f environment.yml, from a clone
name: xvae_xr
channels:
  - conda-forge
dependencies:
  - python>=3.11
  - cartopy>=0.24
  - cf_xarray>=0.10
  - cftime>=1.6
  - dask-core>=2026.1
  - matplotlib-base>=3.9
  - netcdf4>=1.7
  - numpy>=2.0
  - pandas>=2.2
  - pytorch>=2.5,<3
  - scipy>=1.15
  - shapely>=2.0
  - statsmodels>=0.14.4
  - threadpoolctl>=3.5
  - tqdm>=4.66
  - xarray>=2025.9
  - pip
  - pip:
      - -e .
