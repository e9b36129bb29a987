# conda env create -f environment.yml, from a clone
name: xvae_xr
channels:
  - conda-forge
dependencies:
  - python>=3.11
  - babel>=2.14
  - cartopy>=0.24
  - cf_xarray>=0.10.4
  - cftime>=1.6.4
  - charset-normalizer>=3.4
  - dask-core>=2025.5
  - h5netcdf>=1.4
  - h5py>=3.11
  - jinja2>=3.1
  - matplotlib-base>=3.9
  - netcdf4>=1.7.4
  - numpy>=2.0
  - openpyxl>=3.1.2
  - pandas>=2.2.2
  - pint>=0.24.4
  - pyproj>=3.6.1
  - pytorch>=2.5,<3
  - rioxarray>=0.17
  - scipy>=1.15
  - shapely>=2.0.6
  - statsmodels>=0.14.4
  - threadpoolctl>=3.5
  - tqdm>=4.66
  - xarray>=2025.11
  - pip
  - pip:
      - -e .
