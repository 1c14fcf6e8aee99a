"""Tables with a row for each gene, and a column for each cell."""

import pytest

pytestmark = pytest.mark.filterwarnings("error")
GENES = "gene,c1,c2,c3\nOct4,1,2,5\nSox2,3,0,12\nKlf4,7,7,8\n"


@pytest.mark.parametrize(
    "text",
    [
        GENES,
        GENES.partition("\n")[2],
        GENES.removeprefix("gene"),
        GENES.removeprefix("gene,").replace(",", "\t"),
        GENES.replace("c", "").replace("Ot4", "Oct4"),
        "id,symbol,c1,c2,c3\nE1,Oct4,1,2,5\nE2,Sox2,3,0,12\n",
    ],
)
def test_genes_in_rows(read, text):
    assert read(text, "Sox2", genes_in_rows=True) == [3, 0, 12]
    assert read(text, "Oct4", genes_in_rows=True) == [1, 2, 5]
    for gene in ("Oct4", "Sox2"):
        with pytest.raises(ValueError, match="genes_in_rows"):
            read(text, gene)


def test_the_names_of_genes_may_come_last(read):
    text = "c1,c2,gene,note\n1,2,Oct4,\n3,0,Sox2,checked\n"
    assert read(text, "Sox2", genes_in_rows=True) == [3, 0]


@pytest.mark.parametrize(
    "text",
    [
        "# Program:featureCounts\nGeneid\tChr\tStart\tEnd\tStrand\tLength\ta\tb\tc\td\n"
        "Ga\tchr1\t1500\t3700\t+\t2201\t3\t0\t5\t4\n",
        "gene,txStart,txEnd,GeneLength,a,b,c,d\nGa,1500,3700,2201,3,0,5,4\n",
        "gene,GC_AAAC,no_dox_AAAT,dox_AAGC,x\nGa,3,0,5,4\n",
        "#1.2\n2\t4\nName\tNote\ta\tb\tc\td\nGa\tx\t3\t0\t5\t4\nGb\tx\t1\t1\t1\t1\nGc\tx\t1\t1\t1\t1\n",
        "Ga,3,0,5,4\n",
        "entrez_id,symbol,a,b,c,d\n18999,Ga,3,0,5,4\n",
        "symbol,gene id,a,b,c,d\nGa,18999,3,0,5,4\n",
        ",gene,a,b,c,d\n0,Gb,1,1,1,1\n1,Ga,3,0,5,4\n",
        'gene,note,a,b,c,d\nGb,"two\nlines",1,1,1,1\nGa,"and\n\nthree",3,0,5,4\n',
    ],
)
def test_numbers_that_describe_a_gene_are_no_cells(read, text):
    assert read(text, "Ga", genes_in_rows=True) == [3, 0, 5, 4]


@pytest.mark.parametrize("head", ["time,0,0,9\n", "gene,a,b,c\ntime,0,0,9\n"])
def test_times_in_a_row(read, head):
    text = head + "Sox2,3,0,12\n"
    assert read(text, "Sox2", by="time", genes_in_rows=True) == {0: [3, 0], 9: [12]}
    with pytest.raises(ValueError, match="pooled"):
        read(text, "Sox2", genes_in_rows=True)


@pytest.mark.parametrize(
    ("text", "gene", "message"),
    [
        (GENES, "Sox3", "'Sox3'.*mean 'Sox2'"),
        (GENES.replace("12", "1.5"), "Sox2", "line 3, column 3: '1.5'"),
        ("gene,a,Total\nx,1,1\n", "x", "column that is no cell"),
        ("gene,a,b,SD\nx,1,1,0\n", "x", "summary"),
        ("gene,start,mid,end\nx,1,2,3\n", "x", "column that is no cell"),
        ("gene,a,b\nx,3,0\nbatch,1,2\n", "x", "line 3, column 2: .*pooled"),
        ("a,b\n1,2\n", "a", "needs a name"),
        ("gene,score,kind,a,b\nx,1,coding,2,3\n", "x", "side by side"),
    ],
)
def test_refusals(read, text, gene, message):
    with pytest.raises(ValueError, match=message):
        read(text, gene, genes_in_rows=True)
