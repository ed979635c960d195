"""Data behind URLs, and the credentials that go with them."""

import traceback

import numpy as np
import pytest
from collecting import read
from swath_files import granules, pooled, write_all

from dsspline.errors import InputError
from dsspline.io.failures import redact
from dsspline.io.granules.options import Granules
from dsspline.io.locations import Location
from dsspline.io.request import Request
from dsspline.io.sources import open_source

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata")

MADE = granules()[:2]
SECRET = "dummy-secret-value"


@pytest.fixture(scope="module")
def bucket(tmp_path_factory):
    """The endpoint of a local S3 server with granules, a store and tables, and its options."""
    s3fs = pytest.importorskip("s3fs")
    server = pytest.importorskip("moto.server").ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    endpoint = f"http://127.0.0.1:{server.get_host_and_port()[1]}"
    options = {"key": "dummy-key", "secret": SECRET, "endpoint_url": endpoint}
    folder = tmp_path_factory.mktemp("bucket")
    write_all(MADE, folder / "L2")
    pooled(MADE).chunk(obs=1000).to_zarr(folder / "store")
    pooled(MADE).to_pandas().to_parquet(folder / "rows.parquet")
    pooled(MADE).to_pandas().to_csv(folder / "rows.csv.gz")
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("AWS_EC2_METADATA_DISABLED", "true")
        system = s3fs.S3FileSystem(**options)
        system.mkdir("data", acl="public-read")
        system.put(f"{folder}/", "data/", recursive=True, ACL="public-read")
        yield endpoint, options
    server.stop()


@pytest.mark.parametrize("path", ["L2", "L2/*.nc", "store", "rows.parquet", "rows.csv.gz"])
def test_data_on_s3_give_their_rows_and_no_credential(bucket, path):
    data = Granules(f"s3://data/{path}", storage_options=bucket[1])
    reading = read(data)
    np.testing.assert_array_equal(reading.table(), read(pooled(MADE)).table())
    source = open_source(data)
    blocks = source.blocks(Request("v", ("lon", "lat")))
    assert SECRET not in repr([data, source, blocks, blocks.reader.describe(0), reading.ledger])
    assert read(data, since=reading).rows is None


def test_granules_on_s3_are_known_without_fetching_them(bucket):
    ledger = read(Granules("s3://data/L2/*.nc", storage_options=bucket[1])).ledger
    assert (
        open_source(Granules("s3://data/L2/g01.nc", storage_options=bucket[1])).since(ledger)
        is None
    )


def test_signed_urls_are_read_and_never_shown(bucket):
    reading = read([f"{bucket[0]}/data/L2/g0{g}.nc?token={SECRET}" for g in range(2)])
    assert [record.name for record in reading.ledger] == ["g00.nc", "g01.nc"]
    assert SECRET not in repr(reading.ledger)


@pytest.mark.parametrize("name", ["absent.nc", "absent.zarr", "absent.csv"])
def test_errors_hold_no_credential(bucket, name):
    endpoint, options = bucket
    with_password = endpoint.replace("://", f"://user:{SECRET}@")
    for data in (
        Granules(f"s3://data/{name}", storage_options=options),
        Granules(f"{with_password}/data/{name}?token={SECRET}"),
    ):
        with pytest.raises(InputError, match=name) as caught:
            read(data)
        assert SECRET not in "".join(traceback.format_exception(caught.value)) + repr(data)


@pytest.mark.parametrize(
    ("url", "shown"),
    [
        ("s3://key:a/b+c@bucket/g.nc", "s3://bucket/g.nc"),
        ("https://token@host/g.nc?sig=a/b&c=d", "https://host/g.nc"),
        ("simplecache::ftp://me:p@ss@host/g.nc", "simplecache::ftp://host/g.nc"),
        ("abfs://box/g.nc?sig=abc", "abfs://box/g.nc"),
        ("s3://bucket/year=2020/g??.nc", "s3://bucket/year=2020/g??.nc"),
    ],
)
def test_credentials_are_cut_from_urls(url, shown):
    assert redact(url) == shown


def test_a_library_that_quotes_an_option_is_censored():
    location = Location("s3://data/g.nc", {"client_kwargs": {"aws_secret_access_key": SECRET}})
    assert location.explain(ValueError(f"Bad key {SECRET}")) == "Bad key ***"
