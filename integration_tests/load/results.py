def said(result, code=0):
    assert result.code == code, result.stderr.decode()
    return result.stderr.decode()
